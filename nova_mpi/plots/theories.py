"""Which curves of linear theory go beside a set of runs."""

from collections.abc import Sequence
from typing import NamedTuple

from nova_mpi.core.log import log
from nova_mpi.core.particles import Box
from nova_mpi.plots.text import literal
from nova_mpi.statistics.runs import Run
from nova_mpi.statistics.theory import Theory


class Curve(NamedTuple):
    theory: Theory
    box: Box
    warm: bool
    name: str

    @property
    def style(self) -> str:
        return "k--" if self.warm else "k-"


def theory_curves(runs: Sequence[Run]) -> list[Curve]:
    """One for each model and time."""
    curves = []
    for run in runs:
        if theory := run.theory:
            when = f", a = {run.box.a:.3g}"
            curves.append(Curve(theory, run.box, False, "CDM" + when))
            if theory.cutoff:
                curves.append(Curve(theory, run.box, True, literal(theory.cutoff.name) + when))
    if not curves:
        log.info("no theory curves: name a cold z = 0 spectrum with --linear-power")
    return list({curve.name: curve for curve in curves}.values())
