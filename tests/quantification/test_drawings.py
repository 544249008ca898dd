"""What a report's SVG shows."""

from xml.etree import ElementTree

import numpy as np
import pytest

from mrsbench.drawing import Band, Chart, Image, Plot, Series, Text
from mrsbench.reports.svg import svg


def drawn(*panels):
    return ElementTree.fromstring(str(svg(Chart("", "", panels, columns=1, row_height=300))))


def test_a_peak_stands_over_its_tick_on_a_reversed_axis_and_a_gap_stays_open():
    ppm = np.linspace(0, 4, 41)
    curve = np.where(np.isclose(ppm, 3), 2.0, 0.0)
    curve[10] = np.nan
    figure = drawn(
        Plot("", "", "", [Series("", ppm, curve, "curve", "red")], x_scale="ppm", y_limits=(0, 2.5))
    )
    path = figure.find("path")
    scale = float(path.get("transform")[6:-1])
    _, _, after_gap = path.get("d").split("M")
    points = scale * np.array(after_gap.replace("l", " ").split(), int).reshape(-1, 2).cumsum(0)
    ticks = {(text.text, text.get("text-anchor")): text for text in figure.iter("text")}
    expected = float(ticks["3.0", "middle"].get("x")), float(ticks["2.0", "end"].get("y"))
    assert points[points[:, 1].argmin()] == pytest.approx(expected, abs=0.3)
    assert expected[0] < float(ticks["1.0", "middle"].get("x"))


def test_text_stays_text_and_panels_without_numbers_are_drawn():
    x, unknown, name = np.arange(3.0), np.full(3, np.nan), '<script>"&'
    figure = drawn(
        Plot(
            name, "", "", [Series(name, x, unknown, "line", "red"), Band("", x, unknown, unknown)]
        ),
        Plot(
            "",
            "",
            "",
            [Series("", np.ones(3), np.ones(3), "curve", "red"), Text(1, 1, name, "red")],
        ),
        Image(name, "", "", unknown[None], limits=(0, 0)),
    )
    assert [text.text for text in figure.iter("text")].count(name) == 4
    assert "nan" not in "".join(path.get("d") for path in figure.iter("path"))
