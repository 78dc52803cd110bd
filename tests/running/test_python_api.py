"""The examples of docs/python.md, run as they are written."""

import re
from contextlib import chdir

import numpy as np
from support import TESTS, nova, on_ranks

import nova_mpi

PAGE = (TESTS.parent / "docs" / "python.md").read_text()
EXAMPLES = "\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL))


def _run_examples(comm, directory):
    printed = []
    names = {"print": lambda *words: printed.append(" ".join(map(str, words)))}
    with chdir(directory):
        exec(EXAMPLES, names)
    return printed, names["result"]


def test_the_examples_print_what_they_say_and_agree_on_one_rank_and_two(tmp_path):
    parameters, snapshots = nova("init", "wdm").stdout, []
    for ranks in (1, 2):
        (directory := tmp_path / str(ranks)).mkdir()
        (directory / "wdm.toml").write_text(parameters)
        for printed, result in on_ranks(ranks, _run_examples, directory):
            assert printed == re.findall(r"print\(.*\)  # (.*)", EXAMPLES)
            assert result.finished
        snapshots.append(nova_mpi.load_snapshot(result.snapshots[-1]))
    assert np.array_equal(snapshots[0].position, snapshots[1].position)
    assert snapshots[0].level.max() > 4
    built_in = nova_mpi.load_snapshot(directory / "output" / "snapshot_001.hdf5")
    assert not np.array_equal(built_in.position, snapshots[0].position)


def test_the_page_names_all_that_is_public():
    for name in nova_mpi.__all__:
        assert getattr(nova_mpi, name).__name__ == name
        assert re.search(rf"^\|[^|]*`{name}\b", PAGE, re.MULTILINE), name
    members = {*vars(nova_mpi.Cells), *nova_mpi.Cells.__annotations__}
    for name in (name for name in members if not name.startswith("_")):
        assert re.search(rf"^\|[^|]*`{name}\b", PAGE, re.MULTILINE), name
