"""Figures of a study: each measure across its scans, and their spectra overlaid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrsbench.quantification.result import Result
from mrsbench.reports.axes import COLOURS, grid, panels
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


def scatter_figure(measures: Sequence[Measure], columns: int, labels: Sequence[str] = ()) -> Figure:
    """A panel a measure, with the scans in their order. With `labels`, the worst are named."""
    figure, axes = panels(len(measures), columns, row_height=3.0 if labels else 1.9)
    for panel, measure in zip(axes, measures, strict=True):
        numbers, outliers = np.arange(1, len(measure.values) + 1), measure.outliers()
        size = float(np.clip(40 / np.sqrt(len(numbers)), 2, 6))
        panel.plot(numbers, measure.values, ".", markersize=size, alpha=0.7)
        panel.plot(numbers[outliers], measure.values[outliers], ".", markersize=6, color=COLOURS[1])
        if len(measure.known):
            panel.axhline(np.median(measure.known), linewidth=0.8, color=COLOURS[2])
            panel.set_ylim(0, 1.15 * measure.known.max() or 1)
        panel.set_xlim(0, len(numbers) + 1)
        panel.set_title(measure.title, fontsize=10, parse_math=False)
        panel.xaxis.set_major_locator(MaxNLocator("auto" if labels else 3, integer=True))
        if labels:
            _name(panel, measure, outliers[:_MOST_NAMED], labels)
    for panel in axes[-columns:]:
        panel.set_xlabel("scan", fontsize=9)
    return figure


def overlay_figure(results: Sequence[Result]) -> Figure:
    """Each scan's spectrum over the RMS of its fit, and their median."""
    figure, ((panel,),) = grid(1, 1, row_height=4.2)
    examples = [
        parts
        for result in results
        for row, parts in list(result.examples.items())[:1]
        if result.quality.is_brain[row]
    ]
    if examples:
        low = min(float(parts.ppm[0]) for parts in examples)
        high = max(float(parts.ppm[-1]) for parts in examples)
        ppm, spectra = np.linspace(low, high, _OVERLAY_POINTS), []
        for parts in examples:
            size = (parts.fit - parts.baseline)[0].square().nanmean().sqrt()
            spectrum = (parts.data - parts.baseline)[0] / size
            spectra.append(np.interp(ppm, parts.ppm, spectrum, left=np.nan, right=np.nan))
        alpha = float(np.clip(3 / np.sqrt(len(spectra)), 0.08, 0.6))
        lines = [np.column_stack([ppm, spectrum]) for spectrum in spectra]
        panel.add_collection(LineCollection(lines, linewidths=0.5, colors=COLOURS[2], alpha=alpha))
        middle = np.ma.median(np.ma.masked_invalid(spectra), axis=0)
        panel.plot(ppm, middle, linewidth=1, label=f"median of {len(spectra)}")
        panel.legend(fontsize=8, frameon=False, loc="upper right")
        panel.set_xlim(high, low)
    panel.set(xlabel="ppm", yticks=[])
    panel.spines["left"].set_visible(False)
    return figure


def _name(panel: Axes, measure: Measure, scans: Sequence[int], labels: Sequence[str]) -> None:
    """Write each name beside its point, moved towards the median if another is in its way."""
    line, free = _LINE_SHARE * panel.get_ylim()[1], np.inf
    for scan in scans:
        value, left = measure.values[scan], scan > len(labels) / 2
        free = min(measure.worse * value, free - line)
        label = labels[scan]
        panel.annotate(
            label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 1]}…",
            (scan + 1, value),
            (scan + 1 + (-0.04 if left else 0.04) * len(labels), measure.worse * free),
            ha="right" if left else "left",
            va="center",
            fontsize=7,
            color=COLOURS[1],
            parse_math=False,
            arrowprops={"arrowstyle": "-", "linewidth": 0.4, "color": COLOURS[1]},
        )
