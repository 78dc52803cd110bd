"""Table 1: the scatter σ_q of q = λmax/λmin among N_c uniform particles, and η = 1 + σ_q/2."""

from matplotlib.figure import Figure

from benchmarks.paper.experiment import Experiment, main
from nova_mpi.plots.canvas import panels
from nova_mpi.refinement.anisotropy import uniform_scatter

PAPER = {
    8: 0.748626,
    16: 0.304557,
    32: 0.169258,
    64: 0.102809,
    128: 0.0661424,
    256: 0.0448105,
    512: 0.0301317,
}


def draw(experiment: Experiment) -> Figure:
    ours = {count: uniform_scatter(count) for count in PAPER}
    rows = [
        (
            n,
            f"{PAPER[n]:.4f}",
            f"{sigma:.4f}",
            f"{sigma / PAPER[n] - 1:+.1%}",
            f"{1 + sigma / 2:.3f}",
        )
        for n, sigma in ours.items()
    ]
    experiment.print_table(("N_c", "σ_q, paper", "σ_q, measured", "Difference", "η"), rows)
    figure, ((axes,),) = panels(1, 1, (4.2, 3.2))
    axes.loglog(ours.keys(), ours.values(), "k-", label="measured")
    axes.loglog(PAPER.keys(), PAPER.values(), "C3o", mfc="none", label="paper")
    axes.set(xlabel="N$_c$", ylabel="σ$_q$")
    axes.legend()
    return figure


if __name__ == "__main__":
    main(draw)
