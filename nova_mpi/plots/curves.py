"""Mass functions, matched profiles and power spectra, with a colour for each run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nova_mpi.core.log import log
from nova_mpi.core.particles import Box
from nova_mpi.halos.matching import match_by_position, match_halos
from nova_mpi.initial_conditions.warm import warm_scales
from nova_mpi.plots.canvas import MASS_UNIT, legend, note, panels
from nova_mpi.statistics.mass_function import cumulative, differential, halo_masses
from nova_mpi.statistics.power import Spectrum, power_spectrum
from nova_mpi.statistics.profiles import density_profile
from nova_mpi.statistics.runs import Run
from nova_mpi.statistics.theory import Theory

BINS_PER_DECADE = 4


def _theories(runs: Sequence[Run]) -> list[tuple[Theory, Box, bool, str]]:
    """The different curves that the runs call for: theory, box, whether warm, and a name."""
    curves = {}
    for run in runs:
        if theory := run.theory:
            when = f", a = {run.box.a:.3g}"
            curves["CDM" + when] = (theory, run.box, False)
            if theory.cutoff:
                curves[theory.cutoff.name + when] = (theory, run.box, True)
    if not curves:
        log.info("no theory curves: name a cold z = 0 spectrum with --linear-power")
    return [(*curve, name) for name, curve in curves.items()]


def plot_mass_functions(runs: Sequence[Run], definition: str = "200m") -> Figure:
    """Cumulative and differential. `definition` is as for `halo_masses`."""
    figure, ((left, right),) = panels(1, 2, sharex=True)
    masses = [halo_masses(run.catalogue, definition) for run in runs]
    lightest = 10 * min(run.box.particle_mass for run in runs)
    heaviest = max(100 * lightest, *(m.max(initial=0) for m in masses))
    first, last = np.log10([lightest, heaviest]) * BINS_PER_DECADE
    edges = 10 ** (np.arange(np.floor(first), last + 1.5) / BINS_PER_DECADE)
    for i, (run, mass) in enumerate(zip(runs, masses, strict=True)):
        colour, size = f"C{i}", run.box.size
        n = cumulative(mass, size)
        left.step(n.mass, n.value, color=colour, label=f"{run.label} ({len(mass)})")
        left.fill_between(n.mass, n.low, n.high, step="pre", color=colour, alpha=0.15, lw=0)
        if len(clean := halo_masses(run.catalogue, definition, flagged=False)) < len(mass):
            n = cumulative(clean, size)
            left.step(n.mass, n.value, ":", color=colour, label=f"unflagged ({len(clean)})")
        n = differential(mass, size, edges)
        m, _, value, low, high = (column[n.halos > 0] for column in n)
        right.errorbar(m * 1.03**i, value, (value - low, high - value), fmt="o", ms=4, color=colour)

    grid = np.geomspace(edges[0], edges[-1], 200)
    for theory, box, warm, name in _theories(runs):
        fitted = definition if definition in ("200c", "vir") else "200m"
        curves = theory.mass_function(grid, box, fitted, warm)
        for axes, curve in zip((left, right), curves, strict=True):
            label = f"{name} (Tinker, {fitted})" if axes is right else None
            axes.plot(grid, curve, "k--" if warm else "k-", lw=1, label=label)

    marks = {}
    for i, run in enumerate(runs):
        if run.wdm_mass:
            scales = warm_scales(run.wdm_mass, run.box.cosmology)
            marks[f"{scales.free_streaming_mass:.2e}"] = ("M$_{fs}$", "0.4")
        if run.cutoff and run.cutoff.half_mode_mass:
            marks[f"{run.cutoff.half_mode_mass:.2e}"] = ("M$_{hm}$", "0.4")
        if np.isfinite(limit := run.catalogue.settings["limit_mass"]):
            marks[f"{limit:.2e}"] = ("M$_{lim}$", "0.4" if f"{limit:.2e}" in marks else f"C{i}")
    volumes = [run.box.size**3 for run in runs]
    top = 20 * max(max(len(m), 10) / volume for m, volume in zip(masses, volumes, strict=True))
    for axes, name in ((left, "n(> M)"), (right, "dn/dlog$_{10}$M")):
        axes.set_xlim(min([edges[0], *(float(m) / 1.5 for m in marks)]), edges[-1])
        axes.set_ylim(0.2 / max(volumes), top)
        axes.set(xscale="log", yscale="log")
        axes.set(xlabel=f"M$_{{{definition}}}$ [{MASS_UNIT}]", ylabel=f"{name} [(h/Mpc)$^3$]")
        for i, mark in enumerate(sorted(marks, key=float)):
            text, colour = marks[mark]
            axes.axvline(float(mark), color=colour, ls=":", lw=1)
            place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
            axes.annotate(text, (float(mark), 0.02), (2, 12 * (i % 2)), color=colour, **place)
        legend(axes, loc="upper right")
        if not any(map(len, masses)):
            note(axes, "no halos")
    return figure


def plot_profiles(runs: Sequence[Run], halos: Sequence[int] | None = None) -> Figure:
    """Of these halos of the first run, and their partners in the others; by default its largest.

    Partners share particles or, between resolutions, position. Lines are faint where unresolved.
    """
    first = runs[0].catalogue
    if halos is None:
        mass = np.where(first.halos["host"] < 0, first.halos["mvir"], 0)
        halos = [row for row in np.argsort(-mass, kind="stable")[:3].tolist() if mass[row]]
    partners = [np.arange(len(first.halos))]
    for run in runs[1:]:
        same_ids = run.box.particle_count == first.box.particle_count
        partners.append((match_halos if same_ids else match_by_position)(first, run.catalogue))
    heights = [3, 1] if len(runs) > 1 else [1]
    size = (4.4, 5 / len(heights))
    figure, grid = panels(len(heights), max(1, len(halos)), size, sharex="col", sharey="row",
                          height_ratios=heights)  # fmt: skip
    for column in grid.T:
        column[0].set(xscale="log", yscale="log")
        column[-1].set_xlabel("r [comoving kpc/h]")
    grid[0, 0].set_ylabel("density / mean")
    if len(runs) > 1:
        grid[1, 0].set(ylabel="M(< r) / first", ylim=(0, 2))
    if not halos:
        note(grid[0, 0], "no halos")
    for column, halo in zip(grid.T, halos, strict=False):
        _draw_profiles(list(column), runs, [int(partner[halo]) for partner in partners])
    return figure


def _draw_profiles(column: list[Axes], runs: Sequence[Run], rows: list[int]) -> None:
    top, halo, spacing = column[0], runs[0].catalogue.halos[rows[0]], runs[0].box.mean_spacing
    outer = min(2 * max(halo["rvir"], 0.3 * spacing), runs[0].box.size / 2)
    edges = np.geomspace(min(run.box.mean_spacing for run in runs) / 50, outer, 22)
    top.set_title(f"halo {rows[0]}: M$_{{vir}}$ = {halo['mvir']:.2e} {MASS_UNIT}")
    for i, (run, row) in enumerate(zip(runs, rows, strict=True)):
        if row < 0:
            top.plot([], [], color=f"C{i}", label=f"{run.label}: no match")
            continue
        centre = run.catalogue.halos["position"][row]
        profile = density_profile(run.comm, *run.contents, centre, edges)
        if i == 0:
            reference = np.where(profile.enclosed > 0, profile.enclosed, np.nan)
        density = np.where(profile.particles >= 3, profile.density, np.nan)
        curves = ((profile.radius, density), (edges[1:], profile.enclosed / reference))
        for axes, (r, y) in zip(column, curves, strict=False):
            axes.plot(1e3 * r, y, color=f"C{i}", alpha=0.35)
            resolved = r >= profile.limit
            axes.plot(1e3 * r[resolved], y[resolved], color=f"C{i}", label=run.label)
            axes.axvline(1e3 * max(profile.limit, edges[0]), color=f"C{i}", ls=":", lw=1)
    top.plot([], [], "k:", lw=1, label="resolution limit")
    if halo["rvir"]:
        top.axvline(1e3 * halo["rvir"], color="0.5", ls="--", lw=1, label="virial radius")
    legend(top, loc="lower left")


def plot_power(runs: Sequence[Run], mesh: int | None = None) -> Figure:
    """Beside linear theory and, for several runs, as ratios to the first."""
    spectra = [power_spectrum(run.comm, *run.contents, mesh) for run in runs]
    heights = [3, 1] if len(runs) > 1 else [1]
    figure, grid = panels(len(heights), 1, (6, 5.4 / len(heights)), sharex=True,
                          height_ratios=heights)  # fmt: skip
    labels = [run.label for run in runs]
    draw_power(grid[0, 0], spectra, [run.box for run in runs], labels, _theories(runs))
    if len(runs) > 1:
        log_k, log_power = np.log(spectra[0].k), np.log(np.maximum(spectra[0].power, 1e-300))
        for spectrum in spectra:
            first = np.exp(np.interp(np.log(spectrum.k), log_k, log_power, np.nan, np.nan))
            grid[1, 0].plot(spectrum.k, spectrum.power / first)
        grid[0, 0].set_xlabel("")
        grid[1, 0].set(xlabel="k [h/Mpc]", ylabel="P / first")
    return figure


def draw_power(
    axes: Axes,
    spectra: list[Spectrum],
    boxes: list[Box],
    labels: list[str],
    theories: list[tuple[Theory, Box, bool, str]],
) -> None:
    for i, (spectrum, box, label) in enumerate(zip(spectra, boxes, labels, strict=True)):
        axes.loglog(spectrum.k, np.maximum(spectrum.power, 1e-30), color=f"C{i}", label=label)
        axes.axvline(np.pi / box.mean_spacing, color=f"C{i}", ls=":", lw=1)
    axes.plot([], [], "k:", lw=1, label="particle Nyquist")
    low, high = axes.get_ylim()
    axes.set_ylim(max(low / 30, high * 1e-10), 3 * high)
    k = np.geomspace(min(s.k[0] for s in spectra), max(s.k[-1] for s in spectra), 300)
    for theory, box, warm, name in theories:
        style = "k--" if warm else "k-"
        axes.plot(k, theory.power(k, box, warm), style, lw=1, label=f"linear {name}")
    axes.set(xlabel="k [h/Mpc]", ylabel="P [(Mpc/h)$^3$]")
    legend(axes, loc="lower left")
