"""Power spectra beside linear theory."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nova_mpi.plots.canvas import legend, panels
from nova_mpi.plots.text import label_of
from nova_mpi.plots.theories import theory_curves
from nova_mpi.statistics.power import Spectrum, power_spectrum
from nova_mpi.statistics.region import Tiers
from nova_mpi.statistics.runs import Run


def power_figure(runs: Sequence[Run], mesh: int | None = None) -> Figure:
    """Several runs also get their ratios to the first."""
    heights = [3, 1] if len(runs) > 1 else [1]
    size = (6, 5.4 / len(heights))
    figure, grid = panels(len(heights), 1, size, sharex=True, height_ratios=heights)
    spectra = draw_power(grid[0, 0], runs, mesh)
    if len(runs) > 1:
        log_k, log_power = np.log(spectra[0].k), np.log(np.maximum(spectra[0].power, 1e-300))
        for spectrum in spectra:
            first = np.exp(np.interp(np.log(spectrum.k), log_k, log_power, np.nan, np.nan))
            grid[1, 0].plot(spectrum.k, spectrum.power / first)
        grid[0, 0].set_xlabel("")
        grid[1, 0].set(xlabel="k [h/Mpc]", ylabel="P / first")
    return figure


def draw_power(axes: Axes, runs: Sequence[Run], mesh: int | None) -> list[Spectrum]:
    """The Nyquist wavenumber of a zoom is that of its coarsest particles, which fill the box."""
    spectra = [power_spectrum(run.comm, *run.contents, mesh) for run in runs]
    for spectrum, run in zip(spectra, runs, strict=True):
        power = np.maximum(spectrum.power, 1e-30)
        (line,) = axes.loglog(spectrum.k, power, label=label_of(run), gid="measured")
        spacing = Tiers.of(run.comm, run.contents[0]).spacings(run.box)[-1]
        axes.axvline(np.pi / spacing, color=line.get_color(), ls=":", lw=1)
    axes.plot([], [], "k:", lw=1, label="particle Nyquist")
    k = np.geomspace(min(s.k[0] for s in spectra), max(s.k[-1] for s in spectra), 300)
    for curve in theory_curves(runs):
        power = curve.theory.power(k, curve.box, curve.warm)
        axes.plot(k, power, curve.style, lw=1, label=f"linear {curve.name}")
    # Warm theory falls without end, so the runs set the range, those already drawn included.
    measured = [line.get_ydata() for line in axes.lines if line.get_gid() == "measured"]
    low, high = min(map(np.min, measured)), max(map(np.max, measured))
    axes.set_ylim(max(low / 30, high * 1e-10), 4 * high)
    axes.set(xlabel="k [h/Mpc]", ylabel="P [(Mpc/h)$^3$]")
    legend(axes, loc="lower left")
    return spectra
