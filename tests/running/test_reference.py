"""Whole runs from the command line, against what RAMSES made of the same particles."""

import csv
import json
import subprocess
import sys

import pytest
from support import SHARED, TIMEOUT, long, needs_shared, nova

REFERENCE = SHARED / "reference"


@needs_shared
@pytest.mark.parametrize(
    ("case", "base_level", "min_particles"),
    [
        ("cdm32", 5, 8),
        pytest.param("wdm64", 6, 32, marks=long),
        pytest.param("cdm64", 6, 8, marks=long),
    ],
)
def test_standard_agrees_with_ramses(tmp_path, case, base_level, min_particles):
    theirs = REFERENCE / f"{case}_ramses.json"
    a = json.loads(theirs.read_text())["a"]
    (tmp_path / "run.toml").write_text(f"""
        [initial_conditions]
        kind = "file"
        path = "{REFERENCE / case}.hdf5"
        [mesh]
        base_level = {base_level}
        max_level = 14
        [refinement]
        rule = "standard"
        min_particles = {min_particles}
        [output]
        scale_factors = {[a, 1.0] if a < 1 else [a]}
    """)
    nova("run", tmp_path / "run.toml", ranks=2)

    output = tmp_path / "output"
    command = [sys.executable, REFERENCE / "measure.py", output / "snapshot_000.hdf5", theirs]
    comparison = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)
    assert comparison.returncode == 0, comparison.stdout + comparison.stderr
    with (output / "steps.csv").open() as file:
        *_, last = csv.DictReader(file)
    assert float(last["a"]) >= 1
    assert abs(float(last["energy_error"])) < 0.01
