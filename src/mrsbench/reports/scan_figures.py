"""The drawings of measured spectra as matplotlib figures, for notebooks and scripts."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrsbench.fitting.decomposition import Decomposition
from mrsbench.quantification.result import Result
from mrsbench.reports.axes import panels
from mrsbench.reports.drawing import Band, Drawing, Line, Plot
from mrsbench.reports.scan_drawings import fit_drawing, map_drawing, series_drawing

_PIXELS_AN_INCH = 100
_POINTS_A_PIXEL = 0.72


def fit_figure(parts: Decomposition, title: str) -> Figure:
    return _figure(fit_drawing(parts, title))


def series_figure(result: Result) -> Figure:
    return _figure(series_drawing(result))


def map_figure(result: Result) -> Figure:
    figure = _figure(map_drawing(result))
    # The last colour bars need room for their numbers, and maps have no labels on the left.
    beside_its_bar: Any = figure.axes[0].get_subplotspec()
    beside_its_bar.get_topmost_subplotspec().get_gridspec().update(left=0.02, right=0.93)
    figure.subplots_adjust()
    return figure


def _figure(drawing: Drawing) -> Figure:
    figure, all_axes = panels(
        len(drawing.panels), drawing.columns, drawing.row_height / _PIXELS_AN_INCH
    )
    for axes, panel in zip(all_axes, drawing.panels, strict=True):
        axes.set_title(panel.title, fontsize=10, parse_math=False)
        if isinstance(panel, Plot):
            _plot(axes, panel)
        else:
            low, high = panel.limits
            image = axes.imshow(panel.image, vmin=low, vmax=high, origin="lower")
            figure.colorbar(image, shrink=0.85, format="%.4g")
            axes.set_axis_off()
    return figure


def _plot(axes: Axes, plot: Plot) -> None:
    for mark in plot.marks:
        if isinstance(mark, Line):
            (line,) = axes.plot(mark.x, mark.y, "o-", color=mark.colour, alpha=mark.opacity)
            width, dots = _POINTS_A_PIXEL * mark.width, _POINTS_A_PIXEL * mark.dots
            line.set(linewidth=width, markersize=dots, label=mark.label)
        elif isinstance(mark, Band):
            band = axes.fill_between(mark.x, mark.low, mark.high, color=mark.colour, linewidth=0)
            band.set(alpha=mark.opacity, label=mark.label)
        else:
            text = axes.text(mark.x, mark.y, mark.text, color=mark.colour, parse_math=False)
            text.set(fontsize=7, va="center", ha="right" if mark.anchor == "end" else "left")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, frameon=False, loc="center right")
    axes.set(xlim=plot.x_limits, xlabel=plot.x_label, ylabel=plot.y_label)
    if plot.y_limits is not None:
        axes.set_ylim(plot.y_limits)
    if plot.counts:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    if not plot.has_y_axis:
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
