"""A real run of cold dark matter with tens of halos, which several files of tests analyse."""

import numpy as np
from colossus.cosmology import cosmology as colossus
from support import nova

from nova_mpi.cli.app import app

PARAMETERS = """
[cosmology]
omega_matter = 0.3
h = 0.7
[initial_conditions]
kind = "gaussian"
particles_per_side = 32
box_size = 32
a_start = 0.005
fixed_amplitudes = true
power_spectrum = "linear.txt"
[refinement]
rule = "standard"
min_particles = 8
[output]
scale_factors = [0.005, 1.0]
halos = true
"""


def command(*arguments):
    """In this process, which saves a second each time."""
    app(list(map(str, arguments)), standalone_mode=False)


def linear_theory():
    values = {"flat": True, "H0": 70, "Om0": 0.3, "Ob0": 0.045, "sigma8": 0.8, "ns": 0.96}
    return colossus.setCosmology("run", persistence="", relspecies=False, **values)


def write_linear_power(path):
    k = np.geomspace(1e-4, 300, 1000)
    np.savetxt(path, np.c_[k, linear_theory().matterPowerSpectrum(k)])


def make(directory):
    """The output directory is then moved, and its inputs are deleted."""
    write_linear_power(directory / "linear.txt")
    (directory / "run.toml").write_text(PARAMETERS)
    nova("run", directory / "run.toml")
    (directory / "linear.txt").unlink()
    return (directory / "output").rename(directory / "moved")
