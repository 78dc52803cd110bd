"""Maps, lines and bars drawn straight into pixels.

Importing matplotlib and laying out its axes takes about a second, which is much of a small run.
The summary picture has a fixed layout and can do without it.
"""

from collections.abc import Callable, Mapping
from math import ceil, floor, log10
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

# Colours at even steps, from dark to light.
FIRE = ((0, 0, 5), (60, 15, 110), (140, 40, 130), (220, 75, 105), (255, 160, 110), (252, 252, 190))
SEA = ((65, 5, 85), (65, 70, 135), (40, 120, 140), (35, 170, 130), (120, 210, 80), (253, 230, 40))
_INK = (31, 119, 180)
_TICK = 4  # pixels
_SUPERSAMPLING = 3

Range = tuple[float, float]


class Frame(NamedTuple):
    """In pixels from the top left."""

    left: int
    top: int
    width: int
    height: int


def colours(shade: np.ndarray, ramp: tuple[tuple[int, int, int], ...]) -> np.ndarray:
    """The RGB bytes of shades from 0 to 1."""
    anchors, steps = np.linspace(0, 1, len(ramp)), np.linspace(0, 1, 256)
    table = np.stack([np.interp(steps, anchors, channel) for channel in np.transpose(ramp)], 1)
    return table.astype(np.uint8)[(255 * shade.clip(0, 1)).astype(np.uint8)]


def round_ticks(low: float, high: float, least_step: float = 0.0) -> list[float]:
    """At most nine multiples of 1, 2 or 5 times a power of ten."""
    power = 10.0 ** floor(log10((high - low) / 8))
    step = max(least_step, next(m * power for m in (1, 2, 5, 10) if (high - low) / m / power < 8.1))
    return [i * step for i in range(ceil(low / step - 1e-9), floor(high / step + 1e-9) + 1)]


def _padded(values: np.ndarray) -> Range:
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    margin = 0.05 * (high - low) or 0.5
    return float(low - margin), float(high + margin)


class Sketch:
    """A white picture. Its font has ASCII alone."""

    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width, height), "white")
        self._pen = ImageDraw.Draw(self.image)
        self._font = ImageFont.load_default(14)

    def title(self, text: str) -> None:
        self._pen.text((self.image.width / 2, 20), text, "black", ImageFont.load_default(18), "mm")

    def map(self, frame: Frame, rgb: np.ndarray, side: float, labels: tuple[str, str]) -> None:
        """`rgb` is indexed [up, right], and has the frame's size."""
        self.image.paste(Image.fromarray(rgb[::-1]), frame[:2])
        self._axes(frame, (0, side), (0, side), labels)

    def colour_bar(
        self,
        frame: Frame,
        colour_of: Callable[[np.ndarray], np.ndarray],
        limits: Range,
        ticks: Mapping[float, str],
        label: str,
    ) -> None:
        left, top, width, height = frame
        values = np.linspace(*limits[::-1], 2 * height + 1)[1::2]
        self.image.paste(Image.fromarray(colour_of(np.outer(values, np.ones(width)))), (left, top))
        self._outline(frame)
        for value, text in ticks.items():
            y = round(np.interp(value, limits, (top + height, top)))
            self._pen.line((left + width, y, left + width + _TICK, y), "black")
            self._text(left + width + 2 * _TICK, y, text, "lm")
        self._upright(left + width + 58, top + height // 2, label)

    def line(self, frame: Frame, x: np.ndarray, y: np.ndarray, labels: tuple[str, str]) -> None:
        """Whole numbers get whole ticks. Points that are not finite are left out."""
        x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
        across, up = _padded(x), _padded(y)
        width, height = _SUPERSAMPLING * frame.width, _SUPERSAMPLING * frame.height
        points = np.stack((np.interp(x, across, (0, width)), np.interp(y, up, (height, 0))), 1)
        mask = Image.new("L", (width, height))
        ImageDraw.Draw(mask).line(points.ravel().tolist(), 255, 2 * _SUPERSAMPLING)
        self.image.paste(_INK, frame[:2], mask.reduce(_SUPERSAMPLING))
        self._axes(frame, across, up, labels, least_step=float((y == np.rint(y)).all()))

    def bars(self, frame: Frame, lengths: Mapping[str, float], label: str) -> None:
        end = 1.05 * max(lengths.values(), default=0) or 1.0
        row = frame.height / max(1, len(lengths))
        for i, (name, length) in enumerate(lengths.items()):
            y, right = frame.top + (i + 0.5) * row, frame.left + frame.width * length / end
            self._pen.rectangle((frame.left, y - 0.35 * row, right, y + 0.35 * row), _INK)
            self._text(frame.left - 2 * _TICK, y, name, "rm")
        self._axes(frame, (0, end), None, (label, ""))

    def _axes(
        self,
        frame: Frame,
        across: Range,
        up: Range | None,
        labels: tuple[str, str],
        least_step: float = 0.0,
    ) -> None:
        left, top, width, height = frame
        bottom = top + height
        self._outline(frame)
        for value in round_ticks(*across):
            x = round(np.interp(value, across, (left, left + width)))
            self._pen.line((x, bottom, x, bottom + _TICK), "black")
            self._text(x, bottom + 14, f"{value:g}", "mm")
        self._text(left + width / 2, bottom + 34, labels[0], "mm")
        if up:
            for value in round_ticks(*up, least_step):
                y = round(np.interp(value, up, (bottom, top)))
                self._pen.line((left - _TICK, y, left, y), "black")
                self._text(left - 2 * _TICK, y, f"{value:g}", "rm")
            self._upright(left - 62, top + height // 2, labels[1])

    def _outline(self, frame: Frame) -> None:
        left, top, width, height = frame
        self._pen.rectangle((left - 1, top - 1, left + width, top + height), outline="black")

    def _text(self, x: float, y: float, text: str, anchor: str) -> None:
        self._pen.text((round(x), round(y)), text, "black", self._font, anchor)

    def _upright(self, x: int, y: int, text: str) -> None:
        length = 2 * ceil(self._font.getlength(text) / 2) + 2
        mask = Image.new("L", (length, 20))
        ImageDraw.Draw(mask).text((length // 2, 10), text, 255, self._font, "mm")
        self.image.paste((0, 0, 0), (x - 10, y - length // 2), mask.rotate(90, expand=True))
