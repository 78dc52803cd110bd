"""Merger trees, in the layout of Gadget-4's `trees.hdf5`."""

from nova_mpi.io.merger_trees.columns import FORMAT, NODE, POINTERS
from nova_mpi.io.merger_trees.reader import load_trees
from nova_mpi.io.merger_trees.tables import Forest, Trees
from nova_mpi.io.merger_trees.writer import write_trees

__all__ = ["FORMAT", "NODE", "POINTERS", "Forest", "Trees", "load_trees", "write_trees"]
