"""Whole runs with the tree, against what Gadget-4 made of the same particles."""

import json
import subprocess
import sys

import pytest
import small_run
import tomli_w
from support import SHARED, TIMEOUT, long, needs_shared, nova

REFERENCE = SHARED / "reference"


@needs_shared
@long
@pytest.mark.parametrize("case", ["cdm32", "cdm64"])
def test_fixed_softening_agrees_with_gadget(tmp_path, case):
    theirs = REFERENCE / f"{case}_gadget4.json"
    table = {
        "initial_conditions": {"path": str(REFERENCE / f"{case}.hdf5")},
        "gravity": {"solver": "tree"},
        "output": {"scale_factors": [json.loads(theirs.read_text())["a"]]},
    }
    (tmp_path / "run.toml").write_text(tomli_w.dumps(table))
    nova("run", tmp_path / "run.toml", ranks=2)

    output = tmp_path / "output"
    command = [sys.executable, REFERENCE / "measure.py", output / "snapshot_000.hdf5", theirs]
    comparison = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert comparison.returncode == 0, comparison.stdout + comparison.stderr
    assert abs(float(small_run.steps(output)[-1]["energy_error"])) < 0.01
