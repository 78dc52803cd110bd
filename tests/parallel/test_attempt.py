"""Work that fails on some ranks, before any one of its collectives."""

from itertools import product

import numpy as np
from support import on_ranks


def _fail_everywhere_in_turn(comm):
    from nova_mpi.parallel.attempt import attempt

    def only_on_rank_1(rows):
        return comm.exchange(rows, np.array([0, len(rows), 0]))

    stages = [
        lambda: comm.sum(np.ones(3)),
        lambda: comm.on_root(lambda: "x" * 1000),
        lambda: comm.route(np.arange(9) % 3, np.arange(9), np.ones((9, 2))),
        lambda: only_on_rank_1(np.ones(5 * (comm.rank == 0))),
        lambda: comm.gather(comm.rank),
        lambda: None,
    ]

    def work(failing, moment):
        for index, stage in enumerate(stages):
            if index == moment and comm.rank in failing:
                raise KeyError(moment)
            try:
                stage()
            except Exception:
                comm.barrier()  # a handler must not see the failure of another rank

    for failing, moment in product([[0], [2], [1, 2], [0, 1, 2]], range(len(stages))):
        cause = attempt(comm, lambda case=(failing, moment): work(*case))
        assert cause.startswith(f"KeyError({moment}) on rank {failing[0]}, at test_attempt.py:")
        assert comm.allgather(comm.rank) == [0, 1, 2]
    return attempt(comm, lambda: work([], 0))


def test_all_ranks_learn_of_a_failure_and_go_on():
    assert on_ranks(3, _fail_everywhere_in_turn) == [None] * 3
