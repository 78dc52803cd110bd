"""The commands of docs/tutorial.md, in a shell, with fewer particles and frames."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from support import ENVIRONMENT, TESTS, TIMEOUT, long

import nova_mpi

SMALLER = {
    "init wdm >": "init wdm | sed 's/particles_per_side = 64/particles_per_side = 32/' >",
    "frame_interval=2": "frame_interval=30",
}


@long
def test_the_tutorial_ends_in_the_tree_of_the_halo_that_it_picked(tmp_path):
    page = (TESTS.parent / "docs" / "tutorial.md").read_text(encoding="utf-8")
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    for large, small in SMALLER.items():
        assert large in script
        script = script.replace(large, small)
    path = os.pathsep.join([str(Path(sys.executable).parent), ENVIRONMENT["PATH"]])
    options = {"env": ENVIRONMENT | {"PATH": path}, "stdin": subprocess.DEVNULL, "timeout": TIMEOUT}
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, check=True, **options)

    halos = nova_mpi.load_catalogue(tmp_path / "output" / "halos_000.hdf5").halos
    picked = halos[np.abs(halos["m200c"] - 2e12).argmin()]
    trees = nova_mpi.load_trees(tmp_path / "zoom" / "trees.hdf5")
    drawn = nova_mpi.plot_mass_history(tmp_path / "zoom", ax=Figure().add_subplot()).lines[0]
    branch = trees.halos[trees.main_branch(trees.find(int(drawn.get_label().split()[2])))]
    assert branch["position"][0] == pytest.approx(picked["position"], abs=0.4)  # a spacing
    assert branch["m200c"][0] == pytest.approx(picked["m200c"], rel=0.3)
    assert branch["contamination"][0] == 0 and len(branch) > 7
    assert drawn.get_ydata()[0] == branch["m200m"][0]
    assert Image.open(tmp_path / "zoom.gif").n_frames == len(list(tmp_path.glob("zoom/frames/*")))
    shown = set(re.findall(r"figures/tutorial-(\w+\.png)", page))
    assert shown == {picture.name for picture in tmp_path.glob("*.png")}
