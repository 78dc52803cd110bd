"""Joining pictures into a GIF, with Pillow, or into a video, with the ffmpeg program."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from PIL import Image

from nova_mpi.core.errors import InputError, NovaError
from nova_mpi.io.atomic import atomic
from nova_mpi.plots.images import DENSITY_COLOURS

SUFFIXES = (".gif", ".mp4", ".webm")
_GREYS = 32  # of a GIF's 256 colours, for the text


def check_format(path: Path) -> None:
    """Call it before drawing any frame."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: the name must end in {' or '.join(SUFFIXES)}")
    if suffix != ".gif" and not shutil.which("ffmpeg"):
        raise InputError(f"{path}: a video needs the program ffmpeg. Install it, or write a .gif")


def encode(frames: Sequence[Path], path: Path, fps: float) -> None:
    with atomic(path) as temporary:
        if path.suffix.lower() == ".gif":
            _write_gif(_pictures(frames), temporary, fps)
        elif failure := _write_video(_pictures(frames), temporary, path.suffix[1:].lower(), fps):
            temporary.unlink(missing_ok=True)
            raise NovaError(f"{path}: ffmpeg failed: {failure}")


def _pictures(frames: Sequence[Path]) -> Iterator[Image.Image]:
    """All at the size of the first: a resumed run may have changed it."""
    size = None
    for frame in frames:
        try:
            with Image.open(frame) as file:
                size = size or file.size
                picture = file.convert("RGB").resize(size)
        except (OSError, SyntaxError):  # Pillow raises either
            raise InputError(f"{frame}: damaged. Remove it, and the movie skips it") from None
        yield picture


def _write_gif(pictures: Iterator[Image.Image], path: Path, fps: float) -> None:
    # One palette for all, or the colours would flicker.
    scale = colormaps[DENSITY_COLOURS](np.linspace(0, 1, 256 - _GREYS), bytes=True)[:, :3]
    greys = np.linspace(0, 255, _GREYS).astype(np.uint8).repeat(3)
    palette = Image.new("P", (1, 1))
    palette.putpalette(scale.tobytes() + greys.tobytes())
    indexed = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    next(indexed).save(
        path, "gif", save_all=True, append_images=indexed, duration=1000 / fps, loop=0
    )


def _write_video(pictures: Iterator[Image.Image], path: Path, container: str, fps: float) -> str:
    """Returns what ffmpeg said, if it failed."""
    command = [
        *("ffmpeg", "-y", "-loglevel", "error"),
        *("-f", "image2pipe", "-c:v", "ppm", "-framerate", f"{fps:g}", "-i", "-"),
        # Most players need this kind of pixel, and it needs even sides.
        *("-pix_fmt", "yuv420p", "-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white"),
        *("-f", container, f"file:{path}"),
    ]
    with tempfile.TemporaryFile() as messages:
        ffmpeg = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=messages)
        assert ffmpeg.stdin
        with suppress(BrokenPipeError), ffmpeg:
            for picture in pictures:
                picture.save(ffmpeg.stdin, "ppm")
        messages.seek(0)
        said = messages.read().decode(errors="replace").strip().partition("\n")[0]
    return (said or f"exit status {ffmpeg.returncode}") if ffmpeg.wait() else ""
