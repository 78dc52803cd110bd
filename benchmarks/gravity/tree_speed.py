"""Runs a case with the tree and with Gadget-4, from the same particles and on the same ranks.

Gadget-4 must be built with the options PERIODIC, SELFGRAVITY, TREEPM_NOTIMESPLIT, RCUT=4.5,
NSOFTCLASSES=1, NTYPES=6, GADGET2_HEADER, and a PMGRID of twice the particles a side.
"""

import argparse
import resource
import shlex
import sys
import time
from pathlib import Path

import tomli_w

import nova_mpi
from benchmarks.cases import CASES
from benchmarks.probe import call, own_mpirun
from nova_mpi.core import units

SOFTENING = 1 / 30  # in mean spacings
GADGET_SETTINGS = """
InitCondFile start/initial_conditions; OutputDir gadget; SnapshotFileBase snapshot
ICFormat 3; SnapFormat 3; NumFilesPerSnapshot 1; MaxFilesWithConcurrentIO 1
OutputListOn 0; OutputListFilename none; TimeOfFirstSnapshot 100; TimeBetSnapshot 2
TimeLimitCPU 1e7; CpuTimeBetRestartFile 1e7; TimeBetStatistics 1; ComovingIntegrationOn 1
ErrTolIntAccuracy 0.025; MaxSizeTimestep 0.031; MinSizeTimestep 0; CourantFac 0.3
TypeOfOpeningCriterion 1; ErrTolForceAcc 0.005; ErrTolTheta 0.75; ErrTolThetaMax 1
TopNodeFactor 3; ActivePartFracForNewDomainDecomp 0.01; ActivePartFracForPMinsteadOfEwald 0.05
DesNumNgb 64; MaxNumNgbDeviation 1; ArtBulkViscConst 1; MinEgySpec 0; InitGasTemp 0
OmegaBaryon 0; Hubble 0.1; GravityConstantInternal 0
"""


def write_gadget_parameters(directory: Path, a_end: float) -> None:
    box = nova_mpi.load_snapshot(directory / "start" / "initial_conditions.hdf5").box
    softening = 1e3 * SOFTENING * box.mean_spacing
    settings = {
        "TimeBegin": box.a,
        "TimeMax": a_end,
        "BoxSize": 1e3 * box.size,
        "Omega0": box.cosmology.omega_matter,
        "OmegaLambda": box.cosmology.omega_lambda,
        "HubbleParam": box.cosmology.h,
        "MaxMemSize": 500 + box.particle_count // 1000,
        "UnitLength_in_cm": units.KPC_IN_CM,
        "UnitMass_in_g": units.GADGET_MASS * units.SOLAR_MASS_IN_G,
        "UnitVelocity_in_cm_per_s": units.KM_IN_CM,
        "SofteningComovingClass0": softening,
        "SofteningMaxPhysClass0": softening * a_end,
    } | {f"SofteningClassOfPartType{kind}": 0 for kind in range(6)}
    lines = [GADGET_SETTINGS.replace("; ", "\n"), *(f"{k} {v}" for k, v in settings.items()), ""]
    (directory / "gadget.txt").write_text("\n".join(lines))


def timed(command: list, directory: Path) -> tuple[float, float]:
    """Wall and CPU seconds."""
    wall, cpu = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    call(command, cwd=directory)
    return time.perf_counter() - wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("case", choices=CASES)
    add("--start", type=Path, metavar="FILE", help="in place of the generated particles")
    add("--until", type=float, default=1.0, help="the last scale factor")
    add("--ranks", type=int, default=1)
    add("--gadget", type=Path, metavar="PROGRAM", help="without it, only the tree is run")
    add("--gadget-launcher", default=own_mpirun(), help="of the MPI that it was built with")
    add("--directory", type=Path, default=Path("runs/tree_speed"), help="keeps the outputs")
    options = parser.parse_args()
    directory = options.directory.resolve()
    directory.mkdir(parents=True, exist_ok=True)

    def nova(command: str, name: str, start: Path | None, a_end: float) -> tuple[float, float]:
        table = CASES[options.case].table(start)
        del table["mesh"], table["refinement"]
        table["gravity"] = {"solver": "tree", "softening_length": SOFTENING}
        table["output"] = {"directory": name, "scale_factors": [a_end]}
        table["output"] |= {"overwrite": True, "summary": False}
        (directory / f"{name}.toml").write_text(tomli_w.dumps(table))
        launcher = [*shlex.split(own_mpirun()), "-n", options.ranks]
        return timed(
            [*launcher, sys.executable, "-m", "nova_mpi", command, f"{name}.toml"], directory
        )

    nova("ics", "start", options.start, options.until)
    start = directory / "start" / "initial_conditions.hdf5"
    just_after = 1.05 * nova_mpi.load_snapshot(start).box.a
    # Each code first takes some steps untimed: ours compiles, and Gadget-4 tabulates Ewald sums.
    nova("run", "tree", start, just_after)
    times = {"tree": nova("run", "tree", start, options.until)}
    if options.gadget:
        launcher = [*shlex.split(options.gadget_launcher), "-n", options.ranks]
        for a_end in (just_after, options.until):
            write_gadget_parameters(directory, a_end)
            times["Gadget-4"] = timed(
                [*launcher, options.gadget.resolve(), "gadget.txt"], directory
            )
    print("| Code | Wall seconds | CPU seconds | CPU over the tree's |\n|---|---|---|---|")
    for name, (wall, cpu) in times.items():
        print(f"| {name} | {wall:.1f} | {cpu:.1f} | {cpu / times['tree'][1]:.1f} |")


if __name__ == "__main__":
    main()
