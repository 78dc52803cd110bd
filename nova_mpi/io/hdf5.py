"""Opening HDF5 files, also where the file system has no locks."""

from pathlib import Path

import h5py


def open_hdf5(path: str | Path, mode: str = "r") -> h5py.File:
    """Use this in place of `h5py.File`.

    Locks are not needed, since a file is written under a hidden name by one process. But HDF5
    refuses to open a file twice with different settings, and a script may hold this one open.
    """
    if mode == "r":
        try:
            return h5py.File(path)
        except OSError as error:
            if "unable to lock" not in str(error).lower():
                raise
    return h5py.File(path, mode, locking=False)
