"""The commands of docs/tutorial.md, with fewer particles and frames, and a table for CAMB."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cold_run import command, write_linear_power
from engine import wrapped
from matplotlib.figure import Figure
from PIL import Image
from support import ENVIRONMENT, TESTS, TIMEOUT

import nova_mpi

BOX = (  # the zoom inherits these
    "initial_conditions.particles_per_side=24",
    "initial_conditions.a_start=0.08",
    "initial_conditions.lpt_order=2",
    "initial_conditions.power_spectrum=linear.txt",
    "mesh.max_level=7",
    "output.summary=false",
)
SMALLER = {
    "run box.toml": " --set ".join(["run box.toml", *BOX]),
    "2e12": "1.5e12",  # clear of the box's largest halo, whose surroundings would take long
    "mpirun -n 2 nova-mpi run zoom.toml": "nova-mpi run zoom.toml",
    "frame_interval=2": "frame_interval=30 --set movie.pixels=64",
}
LOOKS = re.compile(r"^nova-mpi ((?:plot|trees) .*)$", re.MULTILINE)


def follow(page):
    """In a shell, but for the commands that only look at runs: here they start a second sooner."""
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    for large, small in SMALLER.items():
        assert large in script
        script = script.replace(large, small)
    path = os.pathsep.join([str(Path(sys.executable).parent), ENVIRONMENT["PATH"]])
    options = {"env": ENVIRONMENT | {"PATH": path}, "stdin": subprocess.DEVNULL, "timeout": TIMEOUT}
    subprocess.run(["sh", "-ec", LOOKS.sub(r"echo \1 >> later", script)], check=True, **options)
    for line in Path("later").read_text().splitlines():
        command(*line.split())


def test_the_tutorial_ends_in_the_tree_of_the_halo_that_it_picked(tmp_path, monkeypatch):
    page = (TESTS.parent / "docs" / "tutorial.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    write_linear_power(tmp_path / "linear.txt")
    follow(page)

    box = nova_mpi.load_catalogue(tmp_path / "output" / "halos_000.hdf5")
    picked = np.abs(box.halos["m200c"] * (box.halos["host"] < 0) - 1.5e12).argmin()
    trees = nova_mpi.load_trees(tmp_path / "zoom" / "trees.hdf5")
    drawn = nova_mpi.plot_mass_history(tmp_path / "zoom", ax=Figure().add_subplot()).lines[0]
    row = int(drawn.get_label().split()[2])
    branch = trees.halos[trees.main_branch(trees.find(row))]
    # The same matter: each particle of the zoom is an eighth of one of the box's.
    members = nova_mpi.load_catalogue(tmp_path / "zoom" / "halos_011.hdf5").members(row)
    sites = np.array(np.unravel_index(members.astype(int) - 1, (48,) * 3))
    parents = 1 + np.ravel_multi_index(sites // 2, (24,) * 3)
    shared = np.isin(parents, box.members(picked)).sum()
    assert shared > len(members) / 2 and shared > 8 * box.halos["size"][picked] / 2
    shift = 12.5 * wrapped((branch["position"][0] - box.halos["position"][picked]) / 12.5)
    assert np.abs(shift).max() < 0.4  # under a spacing
    assert branch["m200m"][0] == pytest.approx(box.halos["m200m"][picked], rel=0.3)
    assert branch["contamination"][0] == 0 and len(branch) > 7
    assert drawn.get_ydata()[0] == branch["m200m"][0]
    assert Image.open(tmp_path / "zoom.gif").n_frames == len(list(tmp_path.glob("zoom/frames/*")))
    shown = set(re.findall(r"figures/tutorial-(\w+\.png)", page))
    assert shown == {picture.name for picture in tmp_path.glob("*.png")}
