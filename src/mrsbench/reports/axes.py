"""The look that all figures share. They are made without pyplot, so no backend is involved."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter
from torch import Tensor

from mrsbench.reports.drawing import COLOURS

# For the series of a figure that has many.
PALETTE = (*COLOURS[1:], COLOURS[0], "#8a94a3", "#a0522d", "#00b4c5")
_WIDTH = 11.0


def grid(
    rows: int, columns: int, row_height: float = 2.0, share_x: bool = False, labels: float = 0.0
) -> tuple[Figure, np.ndarray]:
    """A figure and its axes [row, column], with room for titles and labels.

    Margins are fixed, in inches, since matplotlib's layout engines treble the drawing time.
    `labels` adds inches on the left of each panel, for long tick labels.
    """
    height = rows * row_height + 0.6
    between_rows = 0.2 if share_x else 0.7
    between_columns = labels + (0.8 if columns < 5 else 0.4)
    spacing = {
        "left": (0.85 + labels) / _WIDTH,
        "right": 1 - 0.15 / _WIDTH,
        "bottom": 0.6 / height,
        "top": 1 - 0.35 / height,
        "hspace": between_rows / max(row_height - between_rows, 0.1),
        "wspace": between_columns / ((_WIDTH - 1) / columns - between_columns),
    }
    figure = Figure(figsize=(_WIDTH, height))
    axes = figure.subplots(rows, columns, squeeze=False, sharex=share_x, gridspec_kw=spacing)
    for panel in axes.flat:
        set_style(panel)
    return figure, axes


def set_style(panel: Axes) -> None:
    panel.spines[["top", "right"]].set_visible(False)
    panel.set_prop_cycle(color=COLOURS)
    panel.tick_params(labelsize=8)


def panels(count: int, columns: int, row_height: float = 1.8) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, filled row by row."""
    figure, axes = grid(math.ceil(count / columns), columns, row_height)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def make_room_for_tilted_labels(figure: Figure) -> None:
    """Under each row, also where the next row has titles."""
    layout: Any = figure.axes[0].get_gridspec()
    layout.update(hspace=0.55, bottom=0.9 / figure.get_figheight())
    figure.subplots_adjust()


def reverse_ppm(panel: Axes, ppm: Tensor) -> None:
    panel.set_xlim(float(ppm.max()), float(ppm.min()))


def plain_log_ticks(axis: Axis, most: int = 8) -> None:
    """Label a log axis with at most so many plain numbers, where matplotlib's would overprint."""
    low, high = sorted(axis.get_view_interval())
    decades = math.log10(high / low)
    if high < 5 * low:
        # Evenly spaced numbers crowd towards the top, so some are left out there.
        ticks: list[float] = []
        for tick in MaxNLocator(2 * most, steps=[1, 2, 5, 10]).tick_values(low, high):
            if low <= tick <= high and (not ticks or math.log10(tick / ticks[-1]) > decades / most):
                ticks.append(tick)
        axis.set_ticks(ticks)
    else:
        steps = next((each for each in ((1, 2, 5), (1, 3)) if len(each) * decades <= most), (1,))
        axis.set_major_locator(LogLocator(subs=steps, numticks=most))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def fit_loss_axis(panel: Axes) -> None:
    """One loss that is far too high must not flatten all the others."""
    low, high = panel.dataLim.intervaly
    if low > 0 and high > 10 * low:
        panel.set_yscale("log")
        plain_log_ticks(panel.yaxis)
    elif high - low > 10 * max(1, abs(low)):
        panel.set_yscale("symlog")
