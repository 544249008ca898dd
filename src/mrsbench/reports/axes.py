"""The look that all figures share. They are made without pyplot, so no backend is involved."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from mrsbench.reports.drawing import COLOURS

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
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_prop_cycle(color=COLOURS)
        panel.tick_params(labelsize=8)
    return figure, axes


def panels(
    count: int, columns: int, row_height: float = 1.8, labels: float = 0.0
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, filled row by row."""
    figure, axes = grid(math.ceil(count / columns), columns, row_height, labels=labels)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def reverse_ppm(panel: Axes, ppm: Tensor) -> None:
    panel.set_xlim(float(ppm.max()), float(ppm.min()))
