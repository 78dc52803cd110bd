"""The finder's time and memory on one snapshot, without start-up and reading. For Linux.

mpirun -n 4 python -m benchmarks.halos.scaling output
"""

import argparse
import re
import tempfile
import time
from pathlib import Path

from nova_mpi.compiled.memory import keep_memory_tight
from nova_mpi.halos.finder import find_halos
from nova_mpi.halos.memory import finder_bytes
from nova_mpi.statistics.products import save_halos
from nova_mpi.statistics.runs import Run


def resident(name: str) -> int:
    status = Path("/proc/self/status").read_text(encoding="utf-8")
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", status)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("run", type=Path, help="a run's directory, or a snapshot")
    run = Run(parser.parse_args().run)
    comm, (particles, box) = run.comm, run.contents
    _ = run.start
    keep_memory_tight(particles.size)  # as a run does
    Path("/proc/self/clear_refs").write_text("5", encoding="utf-8")  # which resets the peak
    before = resident("VmRSS")
    clump = particles.select(slice(100))  # to load the kernels
    find_halos(comm, clump._replace(position=clump.position >> 12), box)
    with tempfile.TemporaryDirectory() as scratch:
        path = comm.broadcast(Path(scratch, "halos.hdf5"))
        comm.barrier()
        wall, cpu = time.perf_counter(), time.process_time()
        found = save_halos(run, path)
        wall, cpu = comm.max(time.perf_counter() - wall), comm.sum(time.process_time() - cpu)
    added = comm.sum(resident("VmHWM") - before) / box.particle_count
    largest = comm.max(found.groups.rows["size"].max(initial=0))
    if comm.is_root:
        print(
            f"{comm.size} ranks: {wall:.2f} s, {cpu:.1f} CPU s; {added:.1f} bytes a particle "
            f"(estimate {finder_bytes(box, comm.size) / box.particle_count:.1f}); "
            f"the largest group has {largest:,} members"
        )


if __name__ == "__main__":
    main()
