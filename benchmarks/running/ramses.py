"""Gives RAMSES the particles, rule and levels of a run, and times it."""

import os
import re
import shlex
import shutil
import sys
import time
from pathlib import Path

import numpy as np
from scipy.io import FortranFile

from benchmarks.probe import call
from nova_mpi.core.particles import Box, Particles, from_fixed_point
from nova_mpi.parameters import Parameters

NAMELIST = """&RUN_PARAMS
cosmo=.true.
pic=.true.
poisson=.true.
nremap=10
nsubcycle={nsubcycle}
/
&OUTPUT_PARAMS
noutput={noutput}
aout={aout}
/
&INIT_PARAMS
filetype='grafic'
initfile(1)='grafic'
/
&AMR_PARAMS
levelmin={levelmin}
levelmax={levelmax}
ngridmax={ngridmax}
npartmax={npartmax}
nexpand=1
/
&REFINE_PARAMS
m_refine={m_refine}
/
"""


def site_mpirun() -> str:
    """RAMSES is built against the site's MPI, and not against the wheel in this environment."""
    places = [place for place in os.get_exec_path() if Path(place) != Path(sys.executable).parent]
    return shlex.quote(shutil.which("mpirun", path=os.pathsep.join(places)) or "mpirun")


def write_input(
    directory: Path, parameters: Parameters, particles: Particles, box: Box, ranks: int
) -> None:
    """RAMSES has no shape test, so every rule but `none` becomes its count of particles."""
    base = parameters.mesh.base_level
    if particles.size != 8**base or not particles.equal_masses:
        sys.exit("error: --ramses needs equal masses, and one particle for each base cell")
    _write_grafic(directory / "grafic", 2**base, particles, box)
    deepest = base if parameters.refinement.rule == "none" else parameters.mesh.max_level
    levels, outputs = deepest - base + 1, parameters.output.scale_factors
    share = min(1, 3 / ranks)  # its arrays are fixed, so each rank gets room for thrice the mean
    text = NAMELIST.format(
        nsubcycle="1,2" if parameters.time.subcycle else f"{levels}*1",
        noutput=len(outputs),
        aout=",".join(map(repr, outputs)),
        levelmin=base,
        levelmax=deepest,
        ngridmax=int(2 * share * particles.size) + 20_000,
        npartmax=int(1.1 * share * particles.size),
        m_refine=f"{levels}*{float(parameters.refinement.min_particles)}",
    )
    (directory / "run.nml").write_text(text)


def _write_grafic(directory: Path, n: int, particles: Particles, box: Box) -> None:
    """Particles take the lattice sites in order of ID. Any order gives the same positions."""
    order = np.argsort(particles.ids)
    cosmology, h = box.cosmology, box.cosmology.h
    header = [box.size / n / h, 0, 0, 0, box.a, cosmology.omega_matter, cosmology.omega_lambda]

    def write(name: str, values: np.ndarray) -> None:
        with FortranFile(directory / name, "w") as file:
            file.write_record(np.array([n] * 3, "i4"), np.array([*header, 100 * h], "f4"))
            for plane in values.reshape(n, n, n).T:
                file.write_record(np.ascontiguousarray(plane, "f4"))

    directory.mkdir(parents=True, exist_ok=True)
    write("ic_deltab", np.zeros(n**3))
    for axis, site in enumerate(np.indices((n, n, n), sparse=True)):
        shift = from_fixed_point(particles.position[order, axis]).reshape(n, n, n)
        shift -= (site + 0.5) / n
        write(f"ic_posc{'xyz'[axis]}", (shift - np.rint(shift)) * box.size)
        write(f"ic_velc{'xyz'[axis]}", particles.momentum[order, axis] * box.velocity_unit)


def run(executable: Path, launcher: str, ranks: int, directory: Path) -> dict[str, float]:
    environment = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    command = [*shlex.split(launcher), "-n", ranks, executable.resolve(), "run.nml"]
    start = time.perf_counter()
    log = call(command, cwd=directory, env=environment | os.environ)
    seconds = time.perf_counter() - start
    (directory / "run.log").write_text(log)
    # It exits with status 0 even when it runs out of room.
    if "Run completed" not in log:
        sys.exit(f"{log[-2000:]}error: RAMSES did not finish")
    if int(re.findall(r"nproc\s*=\s*(\d+)", log)[0]) != ranks:
        sys.exit(f"error: {launcher} is not from RAMSES's MPI: give --ramses-launcher")
    return {
        "seconds": seconds,
        "steps": int(re.findall(r"Main step=\s*(\d+)", log)[-1]),
        "a": float(re.findall(r" a=\s*(\S+)", log)[-1]),
    }
