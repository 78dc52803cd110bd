"""Pictures of runs.

A `draw_` function fills given axes, and a `_figure` function lays out what `nova-mpi plot` saves.
Those that take `Run`s are collective. `public` wraps them for notebooks.
"""
