"""A level's boundary values, between two steps of its parent."""

import numpy as np
from engine import from_mesh, make_tree, solve_poisson, to_mesh

from nova_mpi.gravity.mesh.poisson import PoissonSolver
from nova_mpi.parallel.fft import PencilFFT
from nova_mpi.parameters.schema import Gravity

TOTAL = 1 << 52


def test_a_density_that_changes_steadily_gives_exact_boundaries_in_each_of_three_steps():
    start, change = np.random.default_rng(0).uniform(-0.3, 0.3, (2, 8, 8, 8))
    split, fine = np.zeros((8, 8, 8), bool), np.zeros((16, 16, 16))
    split[2:5, 3:5, 6:] = True
    tree = make_tree(3, [split])
    solver = PoissonSolver(tree, PencilFFT(tree.comm, 8), Gravity(), TOTAL)

    def solve(number, delta, lead, again):
        level = tree.levels[number]
        mass = from_mesh(level, np.rint((1 + delta) * TOTAL / delta.size).astype(np.int64))
        return to_mesh(level, solver.solve(number, mass, lead, again, True)[0])

    solve(3, start - change, 0.0, False)
    solve(3, start, 0.0, False)
    for step in range(3):
        ours = solve(4, fine, step / 3, again=step < 2)
        (_, exact), _ = solve_poisson(make_tree(3, [split]), [start + change * step / 3, fine])
        np.testing.assert_allclose(ours, exact, atol=1e-3 * np.nanmax(np.abs(exact)))
