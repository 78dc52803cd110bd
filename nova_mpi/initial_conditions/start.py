"""From parameters to particles. Every quick check comes before any long work."""

from math import pi, sqrt
from typing import NamedTuple

from nova_mpi.core.cosmology import Cosmology
from nova_mpi.core.log import log
from nova_mpi.core.particles import Box, Particles
from nova_mpi.initial_conditions.gaussian import overdensity_modes
from nova_mpi.initial_conditions.lpt import displaced_lattice
from nova_mpi.initial_conditions.resources import Footprint, require_memory
from nova_mpi.initial_conditions.spectrum import LinearPower, linear_power, sigma_8
from nova_mpi.initial_conditions.warm import spurious_halo_mass, warm_scales
from nova_mpi.initial_conditions.waves import plane_wave
from nova_mpi.io.atomic import atomic
from nova_mpi.io.conventions import Conventions, Interpreter
from nova_mpi.io.formats import scan
from nova_mpi.io.reading import read_masses, read_source
from nova_mpi.io.source import Source
from nova_mpi.io.spectrum_tables import SAVED_TITLE, format_spectrum
from nova_mpi.parallel.comm import Comm
from nova_mpi.parallel.fft import PencilFFT
from nova_mpi.parameters import Parameters
from nova_mpi.parameters.messages import blame

SPECTRUM_NAME = "linear_power_z0.txt"


class Start(NamedTuple):
    """Checked initial conditions, without their particles."""

    box: Box
    files: tuple[Source, Conventions] | None = None
    spectrum: LinearPower | None = None


def build(
    comm: Comm, parameters: Parameters, footprint: Footprint, save_spectrum: bool = True
) -> tuple[Particles, Box]:
    """This rank's share of the particles at the start of the run. Collective.

    A Gaussian field's cold spectrum is saved in the output directory.
    """
    start = prepare(comm, parameters, footprint)
    for line in describe(parameters, start):
        log.info(line)
    if save_spectrum and (spectrum := start.spectrum):
        comm.on_root(lambda: _save_spectrum(parameters, spectrum))
    return make_particles(comm, parameters, start), start.box


def prepare(
    comm: Comm, parameters: Parameters, footprint: Footprint, nodes: int | None = None
) -> Start:
    """Reads headers and tables, and runs CAMB. Collective; writes nothing."""
    settings = parameters.initial_conditions
    if path := settings.path:
        with blame(parameters, "initial_conditions.path"):
            source = comm.on_root(lambda: scan(path, settings.zoom_levels or ()))
        interpreter = Interpreter(source, parameters)
        _check_times(parameters, interpreter.cosmology, interpreter.a)
        require_memory(comm, parameters, source.count, footprint, nodes)
        conventions = interpreter.conventions(read_masses(comm, source)[1])
        return Start(conventions.box, (source, conventions))

    n, size, a = settings.particles_per_side, settings.box_size, settings.a_start
    assert n and size and a
    cosmology = _cosmology(parameters)
    _check_times(parameters, cosmology, a)
    require_memory(comm, parameters, n**3, footprint, nodes)
    box = Box(cosmology, size, a, n**3, cosmology.mean_density * size**3 / n**3)
    if settings.kind != "gaussian":
        if a >= settings.a_cross or not cosmology.expands_until(settings.a_cross):
            raise parameters.error(
                "initial_conditions.a_cross",
                f"{settings.a_cross:g} must be after a_start = {a:g}, while the universe expands",
            )
        return Start(box)
    k_range = 2 * pi / size, 2 * pi / size * sqrt(3) * max(1, (n - 1) // 2)
    return Start(box, spectrum=comm.on_root(lambda: linear_power(parameters, cosmology, k_range)))


def make_particles(comm: Comm, parameters: Parameters, start: Start) -> Particles:
    """The long work. Collective."""
    settings, (box, files, spectrum) = parameters.initial_conditions, start
    if files:
        particles = read_source(comm, *files)
        particles.level[:] = 0
        return particles
    n = settings.particles_per_side
    assert n
    if spectrum is None:
        epsilon = settings.epsilon if settings.kind == "valinia" else 0.0
        return plane_wave(comm, n, box, settings.a_cross, epsilon)
    # Always the built-in FFT: a seed must give the same bits whatever is installed.
    fft = PencilFFT(comm, n)
    scale = (box.cosmology.growth(box.a) / box.cosmology.growth(1.0)) ** 2 / box.size**3
    modes = overdensity_modes(
        fft,
        lambda m: scale * spectrum(2 * pi / box.size * m),
        settings.seed,
        settings.fixed_amplitudes,
        settings.paired_phases,
    )
    return displaced_lattice(fft, modes, box, settings.lpt_order)


def describe(parameters: Parameters, start: Start) -> list[str]:
    """Lines for the log and for `nova-mpi check`."""
    settings, (box, files, spectrum) = parameters.initial_conditions, start
    cosmology = box.cosmology
    origin = f"{settings.kind}, with first shell crossing at a = {settings.a_cross:.4g}"
    if files:
        source, conventions = files
        origin = f"{source.path} ({source.format}; {conventions.units})"
    if spectrum:
        order = "2LPT" if settings.lpt_order == 2 else "Zel'dovich"
        origin = (
            f"Gaussian, seed {settings.seed}, {order}, spectrum from {spectrum.origin} "
            f"with σ8 = {sigma_8(spectrum.k, spectrum.cold):.4g}"
        )
    lines = [
        f"initial conditions: {origin}",
        f"cosmology: Ωm = {cosmology.omega_matter:g}, ΩΛ = {cosmology.omega_lambda:g}, "
        f"h = {cosmology.h:g}; start at a = {box.a:g} (z = {1 / box.a - 1:.4g})",
        f"particles: {box.particle_count:,} in {box.size:g} Mpc/h; "
        f"mean particle mass {box.particle_mass:.3e} Msun/h",
    ]
    if wdm_mass := parameters.cosmology.wdm_mass:
        scales = warm_scales(wdm_mass, cosmology)
        lines += [
            f"warm dark matter: {wdm_mass:g} keV; masses use the mean matter density, Ωm ρ_crit",
            "  free streaming: λ_fs = {:.3g} Mpc/h, M_fs = {:.3e} Msun/h".format(*scales[:2]),
            "  half mode: λ_hm = {:.3g} Mpc/h, M_hm = {:.3e} Msun/h".format(*scales[2:]),
        ]
    if spectrum and (wdm_mass or settings.transfer_function):
        k, power = spectrum.k, spectrum.power
        if (k**3 * power).argmax() < len(k) - 1:
            mass = spurious_halo_mass(k, power, cosmology.mean_density, box.mean_spacing)
            lines.append(f"  spurious halos expected below {mass:.3e} Msun/h (Wang & White)")
    return lines


def _cosmology(parameters: Parameters) -> Cosmology:
    given = parameters.cosmology
    if parameters.initial_conditions.kind == "gaussian":
        for key in ("omega_matter", "h"):
            if getattr(given, key) is None:
                raise parameters.error(f"cosmology.{key}", 'missing: kind = "gaussian" needs it')
    elif given.wdm_mass:
        raise parameters.error("cosmology.wdm_mass", "a plane wave has no spectrum to cut off")
    omega_matter = given.omega_matter or 1.0
    omega_lambda = 1 - omega_matter if given.omega_lambda is None else given.omega_lambda
    return Cosmology(omega_matter, omega_lambda, given.h or 0.7)


def _check_times(parameters: Parameters, cosmology: Cosmology, a: float) -> None:
    outputs = parameters.output.scale_factors
    # Files often hold their time in single precision, or as a redshift.
    if outputs[0] < a * (1 - 1e-6):
        raise parameters.error(
            "output.scale_factors",
            f"{outputs[0]:.7g} is before the initial conditions, at a = {a:.7g}",
        )
    if not cosmology.expands_until(end := max(outputs[-1], 1.0)):
        raise parameters.error(
            "cosmology",
            f"with Ωm = {cosmology.omega_matter:g} and ΩΛ = {cosmology.omega_lambda:g}, "
            f"the universe does not expand all the way from a = 0 to {end:g}",
        )


def _save_spectrum(parameters: Parameters, spectrum: LinearPower) -> None:
    path = parameters.output.directory / SPECTRUM_NAME
    if path == parameters.initial_conditions.power_spectrum:
        return
    if path.exists() and not path.read_bytes().startswith(SAVED_TITLE.encode()):
        raise parameters.error(
            "output.directory",
            f"{path} is not a table that nova-mpi wrote, and would be overwritten. Move it, or "
            "use it as initial_conditions.power_spectrum",
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as temporary:
        text = format_spectrum(spectrum.k, spectrum.cold, spectrum.origin)
        temporary.write_text(text, encoding="utf-8")
