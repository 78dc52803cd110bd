"""The forecast of a run's memory, against a run that it was not fitted to."""

import re

import pytest
import tomli_w

from nova_mpi.core.log import start_logging
from nova_mpi.initial_conditions.kinds import open_start
from nova_mpi.initial_conditions.resources import Nodes
from nova_mpi.parallel.comm import serial
from nova_mpi.running.check import check_run
from nova_mpi.running.parameter_file import load_parameters
from nova_mpi.running.peak import refined_cells
from nova_mpi.statistics.runs import Run


@pytest.mark.parametrize("knows_spectrum", [True, False])
def test_it_foresees_the_cells_of_a_cold_run(cold_output, knows_spectrum):
    run = Run(cold_output, comm=serial())
    start = open_start(serial(), run.parameters, kept=run.provenance)
    if not knows_spectrum:  # as for another code's file
        start.provenance = type(run.provenance)()
    made = run.history["cells"].max() - 8**run.parameters.mesh.base_level
    assert refined_cells(run.parameters, start) == pytest.approx(made, rel=0.25)


def test_check_warns_of_a_job_that_holds_the_start_but_not_the_end(tmp_path, cold_output, capsys):
    start = {"kind": "gaussian", "particles_per_side": 512, "box_size": 256.0}
    table = {
        "cosmology": {"omega_matter": 0.3, "h": 0.7},
        "initial_conditions": start | {"power_spectrum": str(cold_output / "linear_power_z0.txt")},
        "refinement": {"rule": "standard", "min_particles": 8},
    }
    (tmp_path / "run.toml").write_text(tomli_w.dumps(table))
    start_logging(True)

    def check(*overrides):
        check_run(serial(), load_parameters(tmp_path / "run.toml", overrides), Nodes(1, 2, 20e9))
        said = "".join(capsys.readouterr())
        return float(re.search(r"memory: about (\S+) GB", said)[1]), "outgrow" in said

    cold, warm = check(), check("cosmology.wdm_mass=0.1")
    assert cold[1] and not warm[1]
    small = "cosmology.wdm_mass=0.1", "initial_conditions.box_size=50"  # one group is much of it
    assert check(*small, "output.halos=true")[0] > check(*small)[0] + 1
