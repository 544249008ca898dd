"""Figures as plain data, which become SVG for a report or a matplotlib figure for a notebook.

A study has a page for each scan, and matplotlib takes many times longer to draw a fit than the fit
takes. Lengths are in pixels. A NaN leaves a gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

COLOURS = ("#1c2430", "#d1495b", "#0077b6", "#2a9d6f", "#e39400", "#8e6bbf")


@dataclass(frozen=True)
class Line:
    """A curve of the given `width`, with points of the diameter `dots`. Either may be 0."""

    x: np.ndarray
    y: np.ndarray
    colour: str = COLOURS[0]
    width: float = 1.0
    dots: float = 0.0
    opacity: float = 1.0
    label: str = ""


@dataclass(frozen=True)
class Band:
    """The area between two curves."""

    x: np.ndarray
    low: np.ndarray
    high: np.ndarray
    colour: str = COLOURS[0]
    opacity: float = 0.15
    label: str = ""


@dataclass(frozen=True)
class Text:
    """`anchor` tells which of its ends lies at the point."""

    x: float
    y: float
    text: str
    colour: str
    anchor: Literal["start", "end"] = "end"


@dataclass(frozen=True)
class Plot:
    """A panel with axes.

    Attributes:
        x_limits: From left to right, so that a ppm axis runs downwards.
        y_limits: None spans the lines and bands.
        counts: The x axis has only whole numbers.
    """

    title: str
    marks: Sequence[Line | Band | Text]
    x_limits: tuple[float, float]
    y_limits: tuple[float, float] | None = None
    x_label: str = ""
    y_label: str = ""
    has_y_axis: bool = True
    counts: bool = False


@dataclass(frozen=True)
class Map:
    """A panel with an image [row, column], whose first row is the lowest, and its colour bar."""

    title: str
    image: np.ndarray
    limits: tuple[float, float]


@dataclass(frozen=True)
class Drawing:
    """Panels, filled in row by row."""

    panels: Sequence[Plot | Map]
    columns: int
    row_height: int
