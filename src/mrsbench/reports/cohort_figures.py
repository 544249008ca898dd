"""Figures of a study: each measure across its scans, and their spectra overlaid."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mrsbench.drawing import BLUE, DARK, RED, Chart, Plot, Series, Text
from mrsbench.quantification.result import Result
from mrsbench.reports.pages import number

# An outlier lies this many robust SDs from the median, and differs from it by this share, since in
# a very uniform study a small difference is no news.
_OUTLIER_SDS = 3.5
_OUTLIER_SHARE = 0.15
_SD_PER_MAD = 1.4826
_FEWEST_FOR_OUTLIERS = 5
_MOST_NAMED = 5
_LONGEST_LABEL = 36
# A line of text, as a share of a panel's height.
_LINE_SHARE = 0.06
_OVERLAY_POINTS = 800
_SPARE_SHARE = 0.05


@dataclass(frozen=True)
class Measure:
    """A number or NaN for each scan. `worse` is the sign of a bad deviation, or 0 for both."""

    title: str
    values: np.ndarray
    digits: int
    worse: int = 0

    @property
    def known(self) -> np.ndarray:
        return self.values[np.isfinite(self.values)]

    def cell(self, scan: int) -> str:
        return number(float(self.values[scan]), self.digits)

    def outliers(self) -> list[int]:
        """The scans that lie far from the median, the furthest first."""
        if len(self.known) < _FEWEST_FOR_OUTLIERS:
            return []
        # Figures of quality vary by factors: on a linear scale no SNR could be far enough below.
        in_logs = bool(self.worse) and self.known.min() > 0
        values = np.log(self.values) if in_logs else self.values
        median = np.nanmedian(values)
        sd = _SD_PER_MAD * np.nanmedian(np.abs(values - median))
        deviation = np.nan_to_num(values - median)
        deviation = self.worse * deviation if self.worse else np.abs(deviation)
        far = deviation > max(_OUTLIER_SDS * sd, _OUTLIER_SHARE * (1 if in_logs else abs(median)))
        return [int(scan) for scan in np.argsort(-deviation) if far[scan]]


def scatter_drawing(measures: Sequence[Measure], columns: int, labels: Sequence[str] = ()) -> Chart:
    """A panel a measure, with the scans in their order. With `labels`, the worst are named."""
    panels = []
    for index, measure in enumerate(measures):
        numbers, outliers = np.arange(1, len(measure.values) + 1), measure.outliers()
        size, ends = float(np.clip(5.4 / np.sqrt(len(numbers)), 0.3, 0.77)), (0, len(numbers) + 1)
        top = 1.15 * measure.known.max(initial=0) or 1
        marks: list[Series | Text] = [
            Series("", numbers, measure.values, "dots", DARK, size, opacity=0.7),
            Series("", numbers[outliers], measure.values[outliers], "dots", RED, 0.85),
        ]
        if len(measure.known):
            marks.append(Series("", ends, np.full(2, np.median(measure.known)), "curve", BLUE))
        if labels:
            marks += _names(measure, outliers[:_MOST_NAMED], labels, _LINE_SHARE * top)
        x_label = "scan" if index >= len(measures) - columns else ""
        panels.append(
            Plot(measure.title, x_label, "", marks, None, "count", "linear", ends, (0, top))
        )
    return Chart("Each scan", "", panels, columns, row_height=300 if labels else 185)


def overlay_drawing(
    results: Sequence[Result], groups: Sequence[str], colours: Mapping[str, str]
) -> Chart:
    """Each scan's spectrum over the RMS of its fit, and their median, for each of its `groups`."""
    shown = [
        (group, parts)
        for result, group in zip(results, groups, strict=True)
        for row, parts in list(result.examples.items())[:1]
        if result.quality.is_brain[row]
    ]
    examples = [parts for _, parts in shown]
    if not examples:
        return Chart("Spectra", "", [])
    low = min(float(parts.ppm[0]) for parts in examples)
    high = max(float(parts.ppm[-1]) for parts in examples)
    ppm, spectra = np.linspace(low, high, _OVERLAY_POINTS), []
    for parts in examples:
        size = (parts.fit - parts.baseline)[0].double().square().nanmean().sqrt()
        spectrum = (parts.data - parts.baseline)[0] / size
        spectra.append(np.interp(ppm, parts.ppm, spectrum, left=np.nan, right=np.nan))
    bottom, top = float(np.nanmin(spectra)), float(np.nanmax(spectra))
    panels, limits = [], (bottom - _SPARE_SHARE * (top - bottom), top)
    for name, colour in colours.items():
        if own := [each for each, (group, _) in zip(spectra, shown, strict=True) if group == name]:
            opacity = float(np.clip(2 / np.sqrt(len(own)), 0.08, 0.6))
            lines = [Series("", ppm, spectrum, "curve", colour, 0.7, opacity) for spectrum in own]
            middle = np.ma.median(np.ma.masked_invalid(own), axis=0).filled(np.nan)
            lines.append(Series(f"median of {len(own)}", ppm, middle, "curve", DARK, 1.1))
            title = name if len(colours) > 1 else ""
            panels.append(
                Plot(title, "ppm", "", lines, x_scale="ppm", y_scale="hidden", y_limits=limits)
            )
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    return Chart("Spectra", "", panels, columns, row_height=460 if columns == 1 else 320)


def _names(
    measure: Measure, scans: Sequence[int], labels: Sequence[str], line: float
) -> Iterator[Series | Text]:
    """Each name beside its point, moved by a `line` towards the median if another is in its way."""
    free = np.inf
    for scan in scans:
        value, left, label = measure.values[scan], scan > len(labels) / 2, labels[scan]
        free = min(measure.worse * value, free - line)
        x, y = scan + 1 + (-0.04 if left else 0.04) * len(labels), measure.worse * free
        yield Series("", [scan + 1, x], [value, y], "curve", RED, 0.5)
        label = label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…"
        yield Text(x, y, label, RED, "end" if left else "start")
