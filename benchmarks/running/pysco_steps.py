"""Times PySCo's steps. `speed.py --pysco` runs this with a Python that has `pysco-nbody`.

Its one argument is a directory that holds `settings.json` and `particles.npz`.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pysco

# PySCo puts its modules on the path, and knows them by these names.
import initial_conditions  # isort: skip
import integration  # isort: skip

# Its closest match to our scheme: the 7-point Laplacian's Green's function and a 5-point gradient.
SETTINGS = {
    "theory": "newton",
    "T_cmb": 0.0,
    "N_eff": 3.044,
    "w0": -1.0,
    "wa": 0.0,
    "integrator": "leapfrog",
    "linear_newton_solver": "fft_7pt",
    "gradient_stencil_order": 5,
    "n_reorder": 50,
    "Courant_factor": 1.0,
    "max_aexp_stepping": 10,
    "save_power_spectrum": "no",
    "output_snapshot_format": "HDF5",
    "verbose": 0,
}


def main(directory: Path) -> None:
    particles = np.load(directory / "particles.npz")
    # Its units of length and velocity are our own.
    initial_conditions.generate = lambda *_: (particles["position"], particles["momentum"])
    integrate, steps = integration.integrate, []

    def timed(*arguments: object) -> object:
        start, cpu_start = time.perf_counter(), time.process_time()
        result = integrate(*arguments)
        steps.append((time.perf_counter() - start, time.process_time() - cpu_start))
        return result

    integration.integrate = timed
    settings = json.loads((directory / "settings.json").read_text())
    pysco.run(SETTINGS | settings | {"base": str(directory)})
    (directory / "steps.json").write_text(json.dumps(steps))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
