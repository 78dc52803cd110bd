"""Files that only wrap or stand for the one that is meant."""

from pathlib import Path

from nova_mpi.core.errors import InputError

_PACKERS = {
    b"\x1f\x8b\x08": "gzip",
    b"BZh": "bzip2",
    b"\xfd7zXZ\0": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"PK\x03\x04": "zip",
}


def refuse_wrapped(path: Path, start: bytes) -> None:
    """Raises an error that says what to do, if the file's first bytes are those of a wrapper."""
    if packer := next((name for mark, name in _PACKERS.items() if start.startswith(mark)), None):
        raise InputError(f"{path}: it is compressed with {packer}: unpack it first")
    if start[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{path}: it is a tar archive: unpack it first")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path}: it only points to a file in Git LFS: run `git lfs pull`")
