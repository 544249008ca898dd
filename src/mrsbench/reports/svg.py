"""A chart as SVG, to stand within a page. It draws solid lines and dots on even axes, and maps."""

import base64
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from mrsbench.drawing import DARK, DIAMETERS, LINE_WIDTHS, Band, Chart, Image, Plot, Series, Text

_WIDTH = 1100
# Around each panel, for its title, ticks and labels.
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 12, 26, 40
_TICK, _MOST_DECIMALS = 4, 4
_PIXELS_AN_X_TICK, _PIXELS_A_Y_TICK = 55, 35
_LEGEND_ENTRY, _LEGEND_HEIGHT = 34, 12
_LETTER = 6
_COLOUR_BAR = 12
# Paths are in whole numbers, at so many to a pixel.
_FINE = 5
_LONGEST_STEP = _FINE * _WIDTH
_SPARE_SHARE = 0.05
# Even steps along viridis, by van der Walt and Smith (CC0).
_VIRIDIS = "440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725"
_MAP_COLOURS = np.frombuffer(bytes.fromhex(_VIRIDIS), np.uint8).reshape(-1, 3)


@dataclass(frozen=True)
class _Axis:
    """Takes the values between `limits` to the pixels between `ends`."""

    limits: tuple[float, float]
    ends: tuple[float, float]

    def __call__(self, values: Any) -> np.ndarray:
        (first, last), (start, stop) = self.limits, self.ends
        return start + (np.asarray(values, float) - first) * ((stop - start) / (last - first))

    def ticks(self, pixels: float, whole: bool = False) -> Iterator[tuple[float, str]]:
        """Round values that lie at least `pixels` apart, each with its place and its text."""
        low, high = sorted(self.limits)
        least = (high - low) * pixels / abs(self.ends[1] - self.ends[0])
        least = max(least, 1) if whole else least
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least)
        digits = max(-math.floor(math.log10(step)), 0)
        style = f".{digits}f" if 0 < digits <= _MOST_DECIMALS else "g"
        for multiple in range(math.ceil(low / step), math.floor(high / step) + 1):
            yield float(self(multiple * step)), format(multiple * step, style)


def svg(chart: Chart) -> Markup:
    """All its text is escaped."""
    width = _WIDTH / chart.columns
    height = chart.row_height * math.ceil(len(chart.panels) / chart.columns)
    parts = [
        f'<svg role="img" viewBox="0 0 {_WIDTH} {height}" width="100%" font-size="11" '
        f'fill="{DARK}" stroke-linecap="round" stroke-linejoin="round">'
    ]
    for index, panel in enumerate(chart.panels):
        row, column = divmod(index, chart.columns)
        across = column * width + _LEFT, (column + 1) * width - _RIGHT
        up = (row + 1) * chart.row_height - _BOTTOM, row * chart.row_height + _TOP
        parts += _plot(panel, across, up) if isinstance(panel, Plot) else _map(panel, across, up)
    return Markup("".join([*parts, "</svg>\n"]))


def _plot(plot: Plot, across: tuple[float, float], up: tuple[float, float]) -> Iterator[str]:
    (left, right), (bottom, top) = across, up
    yield _title(plot.title, (left + right) / 2, top)
    if legend := list(_legend(plot, right, top + _LEGEND_HEIGHT / 3)):
        yield from legend
        top += _LEGEND_HEIGHT
    if plot.shaded or {plot.x_scale, plot.y_scale} & {"log", "loss"}:
        raise NotImplementedError(f"only matplotlib draws the axes of {plot.title}")
    curves = [mark for mark in plot.marks if not isinstance(mark, Text)]
    heights = [y for c in curves for y in ((c.low, c.high) if isinstance(c, Band) else (c.y,))]
    first, last = plot.x_limits or _span([curve.x for curve in curves], 0)
    x = _Axis(_apart((last, first) if plot.x_scale == "ppm" else (first, last)), across)
    y = _Axis(_apart(plot.y_limits or _span(heights, _SPARE_SHARE)), (bottom, top))
    for mark in plot.marks:
        yield from _mark(mark, x, y)
    frame = f"M{left:.1f} {bottom}H{right:.1f}"
    named = [(float(x(place)), name) for place, name in enumerate(plot.x_names)]
    for place, text in named or x.ticks(_PIXELS_AN_X_TICK, plot.x_scale == "count"):
        frame += f"M{place:.1f} {bottom}v{_TICK}"
        yield _text(place, bottom + 12, text, "middle")
    yield _text((left + right) / 2, bottom + 27, plot.x_label, "middle")
    if plot.y_scale != "hidden":
        frame += f"M{left:.1f} {bottom}V{top}"
        for place, text in y.ticks(_PIXELS_A_Y_TICK):
            frame += f"M{left:.1f} {place:.1f}h-{_TICK}"
            yield _text(left - _TICK - 3, place, text, "end")
        yield _text(left - _TICK - 3, top - 14, plot.y_label, "end")
    yield f'<path d="{frame}" stroke="{DARK}"/>'


def _mark(mark: Series | Band | Text, x: _Axis, y: _Axis) -> Iterator[str]:
    def path(steps: str, style: str) -> str:
        return f'<path transform="scale({1 / _FINE})" {style} d="{steps}"/>'

    if isinstance(mark, Text):
        yield _text(float(x(mark.x)), float(y(mark.y)), mark.text, mark.anchor, mark.colour)
    elif isinstance(mark, Band):
        outlines = (
            np.hstack([run[[0, 1]], run[[0, 2], ::-1]])
            for run in _runs(x(mark.x), y(mark.low), y(mark.high))
        )
        style = f'fill="{mark.colour}" opacity="{mark.opacity:.2f}"'
        yield path("".join(map(_steps, outlines)), style)
    elif mark.style not in ("line", "curve", "dots") or not mark.colour:
        raise NotImplementedError(f"only matplotlib draws {mark.style}, or chooses a colour")
    else:
        runs = _runs(x(mark.x), y(mark.y))
        style = f'fill="none" stroke="{mark.colour}" opacity="{mark.opacity:.2f}" stroke-width='
        if width := LINE_WIDTHS.get(mark.style):
            yield path("".join(map(_steps, runs)), f'{style}"{_FINE * mark.size * width:.0f}"')
        if diameter := DIAMETERS.get(mark.style):
            dots = "".join(f"M{at} {up}h0" for run in runs for at, up in run.T.tolist())
            yield path(dots, f'{style}"{_FINE * mark.size * diameter:.0f}"')


def _runs(*coordinates: np.ndarray) -> list[np.ndarray]:
    """The stretches [coordinate, point] between the gaps, in the units of a path."""
    points = np.rint(_FINE * np.array(coordinates))
    gaps = (~np.isfinite(points).all(0)).nonzero()[0].tolist()
    bounds = pairwise([-1, *gaps, points.shape[1]])
    return [points[:, gap + 1 : end].astype(int) for gap, end in bounds if end > gap + 1]


def _steps(points: np.ndarray) -> str:
    """A path through `points` [2, point], as its start and the steps from there.

    Points within a level stretch are left out, which are most of those of a metabolite's curve.
    """
    needed, y = np.ones(points.shape[1], bool), points[1]
    moves = y[1:] != y[:-1]
    needed[1:-1] = moves[1:] | moves[:-1]
    kept = points.T.compress(needed, axis=0)
    words = _step_texts().take(kept[1:] - kept[:-1] + _LONGEST_STEP, mode="clip")
    text = words.tobytes().translate(None, b"\0")
    return f"M{points[0, 0]} {points[1, 0]}l0 0{text.decode()}"


@cache
def _step_texts() -> np.ndarray:
    """Each possible step as 8 bytes, padded with zeros. Looking one up beats formatting it."""
    texts = [f" {step}" for step in range(-_LONGEST_STEP, _LONGEST_STEP + 1)]
    return np.array(texts, "S8").view(np.uint64)


def _legend(plot: Plot, right: float, top: float) -> Iterator[str]:
    """One line, which ends at `right`."""
    for mark in reversed(plot.marks):
        if not isinstance(mark, Text) and mark.label:
            right -= _LETTER * len(mark.label) + _LEGEND_ENTRY
            style = f'stroke="{mark.colour}" opacity="{mark.opacity:.2f}" stroke-width="3"'
            yield f'<path d="M{right:.1f} {top}h14" {style}/>'
            yield _text(right + 20, top, mark.label, "start")


def _span(arrays: list[Any], spare: float) -> tuple[float, float]:
    values = np.concatenate([[], *map(np.ravel, arrays)])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    return low - spare * (high - low), high + spare * (high - low)


def _apart(limits: tuple[float, float]) -> tuple[float, float]:
    """Limits that differ by more than rounding, as those of a constant do not."""
    first, last = map(float, limits)
    margin = _SPARE_SHARE * abs(first) or 1.0
    return (
        (first - margin, first + margin)
        if math.isclose(first, last, rel_tol=1e-5)
        else (first, last)
    )


def _map(panel: Image, across: tuple[float, float], up: tuple[float, float]) -> Iterator[str]:
    """With no ticks of its own, the image takes their margins."""
    left, bar = across[0] - _LEFT + _RIGHT, across[1] - _LEFT
    bottom, top = up[0] + _BOTTOM / 2, up[1]
    if panel.values.ndim == 3:
        yield _title(panel.title, (left + across[1]) / 2, top)
        yield _image(
            np.asarray(panel.values), left, top, across[1] - left, bottom - top, "xMidYMid"
        )
        yield _text((left + across[1]) / 2, bottom + 10, panel.x_label, "middle")
        return
    low, high = limits = _apart(panel.limits or _span([panel.values], 0))
    yield _title(panel.title, (left + bar - _RIGHT) / 2, top)
    shares = (np.asarray(panel.values) - low) / (high - low)
    yield _image(_coloured(shares), left, top, bar - _RIGHT - left, bottom - top, "xMidYMid")
    yield _image(
        _coloured(np.linspace(0, 1, 128)[:, None]), bar, top, _COLOUR_BAR, bottom - top, "none"
    )
    for place, text in _Axis(limits, (bottom, top)).ticks(_PIXELS_A_Y_TICK):
        yield f'<path d="M{bar + _COLOUR_BAR:.1f} {place:.1f}h{_TICK}" stroke="{DARK}"/>'
        yield _text(bar + _COLOUR_BAR + _TICK + 3, place, text, "start")


def _coloured(shares: np.ndarray) -> np.ndarray:
    """The colours [y, x, 4] of `shares` of the scale. What is not known is transparent."""
    stops = np.linspace(0, 1, len(_MAP_COLOURS))
    channels = [np.interp(np.nan_to_num(shares), stops, channel) for channel in _MAP_COLOURS.T]
    return np.dstack([*channels, 255 * np.isfinite(shares)]).round().astype(np.uint8)


def _image(pixels: np.ndarray, x: float, y: float, width: float, height: float, fit: str) -> str:
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(np.ascontiguousarray(pixels[::-1])).save(file, "png")
    return (
        f'<image x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" '
        f'preserveAspectRatio="{fit}" style="image-rendering: pixelated" '
        f'href="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"/>'
    )


def _title(text: str, middle: float, top: float) -> str:
    return f'<g font-size="14">{_text(middle, top - 14, text, "middle")}</g>'


def _text(x: float, y: float, text: str, anchor: str, colour: str = DARK) -> str:
    if not (text and math.isfinite(x + y)):
        return ""
    place = f'x="{x:.1f}" y="{y:.1f}" dy="0.35em" text-anchor="{anchor}"'
    return f'<text {place} fill="{colour}">{escape(text)}</text>'
