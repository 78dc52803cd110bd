"""Whole runs from the command line, against what RAMSES made of the same particles."""

import csv
import json
import subprocess
import sys

import pytest
import tomli_w
from support import SHARED, TIMEOUT, long, needs_shared, nova

from benchmarks.cases import CASES

REFERENCE = SHARED / "reference"


@needs_shared
@pytest.mark.parametrize(
    "case", ["cdm32", pytest.param("wdm64", marks=long), pytest.param("cdm64", marks=long)]
)
def test_standard_agrees_with_ramses(tmp_path, case):
    theirs = REFERENCE / f"{case}_ramses.json"
    a = json.loads(theirs.read_text())["a"]
    table = CASES[case].table(REFERENCE / f"{case}.hdf5")
    table["output"] = {"scale_factors": [a, 1.0] if a < 1 else [a]}
    (tmp_path / "run.toml").write_text(tomli_w.dumps(table))
    nova("run", tmp_path / "run.toml", ranks=2)

    output = tmp_path / "output"
    command = [sys.executable, REFERENCE / "measure.py", output / "snapshot_000.hdf5", theirs]
    comparison = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert comparison.returncode == 0, comparison.stdout + comparison.stderr
    with (output / "steps.csv").open() as file:
        *_, last = csv.DictReader(file)
    assert float(last["a"]) >= 1
    assert abs(float(last["energy_error"])) < 0.01
