"""How the model of a large job is made from the counts of a small one."""

import numpy as np
import pytest

from benchmarks.parallel.model import Machine, calibrate, more_neighbours, shared_steps, terms


@pytest.mark.parametrize("meetings", [3, 30, 100])
def test_neighbours_in_a_larger_job_are_those_of_random_meetings(meetings):
    def met(ranks):
        draws = np.random.default_rng(0).integers(0, ranks - 1, (500, meetings))
        return np.mean([len(set(others)) for others in draws])

    assert more_neighbours(met(64), 64, 1024) == pytest.approx(met(1024), rel=0.03)


def test_calibration_finds_the_machine_that_gave_the_times():
    names = "messages", "bytes", "collectives", "all_to_alls", "collective_bytes"
    common = {"level_steps": [50], "planning_seconds": [0.0]}
    alone = {"ranks": 1, "work": [8e6], "imbalance_of_waits": 1} | dict.fromkeys(names, (0,))
    eight = {"ranks": 8, "work": [1e6], "imbalance_of_waits": 1.2} | dict.fromkeys(names, (900,))
    alone |= {"steps_by_level": [[1, 49]], "peers_by_level": [[0, 0]]}
    eight |= {"steps_by_level": [[1, 49]], "peers_by_level": [[7, 20]]}
    machine, rows = Machine(3e-8, 2e-4, 6e-4, 7e-6, 1e-9), [common | alone, common | eight]
    for row in rows:
        row["seconds"] = sum(terms(row, machine).values())
    assert calibrate(rows, 2e-4, 7e-6, 1e-9) == pytest.approx(machine, rel=1e-6)


def test_a_shared_step_counts_once_for_each_doubling_of_its_ranks():
    # Two ranks of a job, and three levels: the last is one rank's alone.
    row = {"steps_by_level": [[1, 2, 0], [1, 2, 4]], "peers_by_level": [[7, 2, 0], [3, 2, 0]]}
    assert shared_steps(row) == 1 * 3 + 2 * 1
