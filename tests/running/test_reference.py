"""Whole runs from the command line, against what RAMSES and Gadget-4 made of the same particles."""

import csv
import json
import subprocess
import sys
import tomllib

import pytest
import tomli_w
from support import SHARED, TIMEOUT, long, needs_shared, nova

from benchmarks.cases import CASES

REFERENCE = SHARED / "reference"


def assert_agrees(output, theirs):
    command = [sys.executable, REFERENCE / "measure.py", output / "snapshot_000.hdf5", theirs]
    comparison = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert comparison.returncode == 0, comparison.stdout + comparison.stderr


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

    assert_agrees(output := tmp_path / "output", theirs)
    with (output / "steps.csv").open() as file:
        *_, last = csv.DictReader(file)
    assert float(last["a"]) >= 1
    assert abs(float(last["energy_error"])) < 0.01


@needs_shared
@long
def test_the_settings_of_init_cdm_agree_with_gadget_4(tmp_path):
    theirs = REFERENCE / "cdm64_gadget4.json"
    table = tomllib.loads(nova("init", "cdm").stdout)
    table["initial_conditions"] = {"path": str(REFERENCE / "cdm64.hdf5")}
    table["output"] = {"scale_factors": [json.loads(theirs.read_text())["a"]], "summary": False}
    (tmp_path / "run.toml").write_text(tomli_w.dumps(table))
    nova("run", tmp_path / "run.toml")
    assert_agrees(tmp_path / "output", theirs)
