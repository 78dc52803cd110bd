"""Movies from snapshots, and from the frames that a run draws as it goes."""

import shutil
import subprocess

import numpy as np
import pytest
import small_run
from cold_run import command
from matplotlib import colormaps
from mock_halos import NFW, Mock
from PIL import Image, ImageSequence
from support import nova

import nova_mpi
from nova_mpi import InputError, NovaError

FRAMES = ["movie.frame_interval=8", "movie.pixels=32", "movie.density_range=0.5,200"]
# A halo that crosses the edge of the box, and outgrows the one that stays.
PATH = {0.6: ((19.0, 3, 5), 400), 0.8: ((19.98, 4, 6), 800), 1.0: ((1.5, 5, 7), 2000)}


@pytest.fixture(scope="module")
def moving(tmp_path_factory):
    directory = tmp_path_factory.mktemp("moving")
    for i, (a, (centre, count)) in enumerate(PATH.items()):
        mock = Mock(20**3, a=a)
        mock.add_halo(NFW(300, 8, centre, extent=0.15))  # its core, with the same IDs throughout
        mock.add_halo(NFW(count, 4, centre, extent=1))
        mock.add_halo(NFW(1000, 8, (10, 15, 10), extent=1))
        mock.write(directory / f"snapshot_{i:03d}.hdf5")
    return directory


@pytest.fixture(scope="module")
def filmed(tmp_path_factory):
    file = small_run.prepare(tmp_path_factory.mktemp("filmed"))
    return nova_mpi.run(file, FRAMES).directory


def frames_in(directory):
    return sorted(path.name for path in (directory / "frames").iterdir())


def maps_in(path):
    """The map of each picture in a file, as RGB."""
    with Image.open(path) as file:
        pictures = [np.asarray(one.convert("RGB"), int) for one in ImageSequence.Iterator(file)]
    return np.array(pictures)[:, 36 + 2 : -52 - 2, 80 + 2 : -108 - 2]


def brightest(picture):
    """Right and up, as shares of the map's side."""
    light = picture.sum(axis=2)
    down, right = np.mean(np.nonzero(light == light.max()), axis=1) / len(light)
    return right, 1 - down


def test_a_movie_of_the_box_is_in_order_and_on_one_scale(moving, tmp_path, saved_figures):
    command("plot", "movie", moving, "--pixels", 80, "-o", gif := tmp_path / "box.gif")
    shown = [figure.axes[0].images[0] for figure in saved_figures]
    assert len({(image.get_clim(), tuple(image.get_extent())) for image in shown}) == 1
    light = maps_in(gif).sum(axis=3)[:, ::-1]
    places = np.array([centre[:2] for centre, _ in PATH.values()]) / 20
    right, up = (places * light.shape[1]).astype(int).T
    assert light[:, up, right].argmax(axis=0).tolist() == [0, 1, 2]


def test_a_movie_follows_a_halo_over_the_edge_of_the_box(moving, tmp_path, saved_figures):
    gif = nova_mpi.save_movie(moving, tmp_path / "halo.gif", halo=0, width=4, pixels=64, fps=5)
    extents = np.array([figure.axes[0].images[0].get_extent() for figure in saved_figures[::-1]])
    expected = [(x - 2, x + 2, y - 2, y + 2) for (x, y, _), _ in PATH.values()]
    np.testing.assert_allclose((extents - expected + 10) % 20, 10, atol=0.1)
    np.testing.assert_allclose([brightest(picture) for picture in maps_in(gif)], 0.5, atol=0.04)
    assert Image.open(gif).info["duration"] == 200


def test_frames_change_no_bit_and_are_the_same_on_any_ranks_and_through_a_resume(filmed, tmp_path):
    file = small_run.prepare(tmp_path)
    small_run.assert_same_run(filmed, nova_mpi.run(file, ["output.directory=plain"]).directory)
    assert not (tmp_path / "plain" / "frames").exists()
    last = len(small_run.steps(filmed))
    names = [f"frame_{step:06d}.png" for step in sorted({*range(0, last, 8), last})]
    assert frames_in(filmed) == names

    first = nova_mpi.run(file, [*FRAMES, "output.scale_factors=0.1,0.3"]).directory
    (first / "frames" / "frame_009999.png").write_text("left by a job that was killed")
    nova("resume", first, "--set", "output.scale_factors=0.6", ranks=3)
    assert frames_in(first)[-1] == names[-1]
    for name in names:
        assert (first / "frames" / name).read_bytes() == (filmed / "frames" / name).read_bytes()

    nova_mpi.run(file, ["output.scale_factors=0.1", "output.overwrite=true"])
    assert frames_in(first) == []


def test_a_movie_is_made_of_the_frames_that_the_run_drew(filmed, tmp_path):
    command("plot", "movie", filmed, "-o", gif := tmp_path / "movie.gif")
    frames = np.concatenate([maps_in(path) for path in sorted((filmed / "frames").iterdir())])
    np.testing.assert_allclose(maps_in(gif), frames, atol=8)
    assert brightest(frames[-1]) == pytest.approx((0.03, 0.4), abs=0.04)  # where the waves cross
    colours = colormaps["magma"](np.linspace(0, 1, 256), bytes=True)[:, :3]
    shade = np.abs(frames[0, ::10, ::10, None] - colours).sum(axis=-1).argmin(axis=-1) / 255
    assert np.mean(0.5 * 400**shade) == pytest.approx(1, abs=0.05)


def test_a_frame_that_cannot_be_written_does_not_end_the_run(tmp_path, warnings_logged):
    file = small_run.prepare(tmp_path)
    (tmp_path / "output").mkdir()
    (tmp_path / "output" / "frames").touch()
    assert nova_mpi.run(file, [*FRAMES, "output.scale_factors=0.25"]).finished
    assert sum("frame_" in warning for warning in warnings_logged) == 1


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the program ffmpeg")
@pytest.mark.parametrize("name", ["a:$b.mp4", "movie.webm"])
def test_ffmpeg_reads_a_video_back(filmed, tmp_path, name):
    video = nova_mpi.save_movie(filmed, tmp_path / name)
    subprocess.run(["ffmpeg", "-i", f"file:{video}", "%02d.png"], cwd=tmp_path, check=True)
    ours, theirs = (
        np.concatenate([maps_in(path) for path in sorted(place.glob("*.png"))])
        for place in (filmed / "frames", tmp_path)
    )
    assert np.abs(ours - theirs).mean(axis=(1, 2, 3)).max() < 4


def test_a_missing_or_failing_ffmpeg_is_reported(filmed, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="needs the program ffmpeg"):
        nova_mpi.save_movie(filmed, tmp_path / "movie.mp4")
    (program := tmp_path / "ffmpeg").write_text("#!/bin/sh\necho no encoder >&2\nexit 1\n")
    program.chmod(0o755)
    with pytest.raises(NovaError, match="ffmpeg failed: no encoder"):
        nova_mpi.save_movie(filmed, tmp_path / "movie.mp4")
    assert list(tmp_path.iterdir()) == [program]


def test_bad_movies_are_refused(moving, filmed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(moving / "snapshot_000.hdf5", ".")
    shutil.copytree(filmed / "frames", "damaged/frames")
    (tmp_path / "damaged/frames/frame_000008.png").write_text("")
    for arguments, message in (
        (["."], "needs two snapshots or more, and the run has 1"),
        (["snapshot_000.hdf5"], "needs the directory of a run"),
        (["damaged"], "frame_000008.png: damaged"),
        ([moving, moving], "it shows one run"),
        ([moving, "-o", "movie.png"], "must end in .gif"),
        ([moving, "--limits", 2, 1], "--limits: must be two positive"),
    ):
        with pytest.raises(InputError, match=message):
            command("plot", "movie", *arguments)
    for key, value in (("centre", "1,2"), ("density_range", "3,1")):
        with pytest.raises(InputError, match=f"movie.{key}: must be t"):
            nova_mpi.load_parameters(filmed / "parameters.toml", [f"movie.{key}={value}"])
