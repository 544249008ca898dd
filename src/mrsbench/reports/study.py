"""What a study leaves: NAME.csv, its figures as PNG files, and report.html."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mrsbench.evaluation.studies.findings import Chart, Findings, Image, Plot, Row
from mrsbench.io.files import staged
from mrsbench.io.tables import write_csv
from mrsbench.reports.axes import (
    COLOURS,
    PALETTE,
    make_room_for_tilted_labels,
    panels,
    plain_log_ticks,
)
from mrsbench.reports.columns import column_of
from mrsbench.reports.pages import REPORT_FILE, Section, Table, number, write_page
from mrsbench.reports.terminal import print_table

_TERMS = {
    "MAPE": column_of("mape").meaning,
    "RMSE": "Root mean squared error.",
    "slope": column_of("slope").meaning,
    "SNR": "Signal-to-noise ratio.",
    "fit": "Classical linear-combination fitting, which is not trained.",
    "blind guess": "It ignores the spectrum, and always answers the training mean.",
}
_STYLES: dict[str, dict[str, Any]] = {
    "line": {"marker": "o", "markersize": 3, "linewidth": 1.2},
    "dashed": {"linestyle": "--", "linewidth": 1},
    "curve": {"linewidth": 0.7},
    "points": {"linestyle": "", "marker": ".", "markersize": 2, "alpha": 0.5},
    "steps": {"drawstyle": "steps-mid", "linewidth": 1},
}


def publish_study(
    folder: Path, name: str, title: str, findings: Findings, config: str, runs: Mapping[str, Path]
) -> None:
    """Write the study's files, and print its summary. `runs` are the models' sources by label."""
    sources = [f"{label} is {run}." for label, run in runs.items() if label != str(run)]
    colours: dict[str, str] = defaultdict(lambda: PALETTE[len(colours) % len(PALETTE)])
    figures = [chart_figure(chart, colours) for chart in findings.charts]
    summary = _table(findings.summary)
    columns = _columns(findings.rows)
    rows = ([row.get(column) for column in columns] for row in findings.rows)
    sections = [
        Section(
            "Summary",
            " ".join([*sources, f"{name}.csv has every figure."]),
            findings.notes,
            tables=[summary],
        ),
        *(
            Section(chart.title, chart.text, figures=[figure])
            for chart, figure in zip(findings.charts, figures, strict=True)
        ),
        Section("Configuration", preformatted=config),
    ]
    with staged(folder) as scratch:
        write_csv(scratch / f"{name}.csv", columns, rows)
        for count, figure in enumerate(figures, 1):
            figure.savefig(scratch / (f"{name}_{count}.png" if count > 1 else f"{name}.png"))
        write_page(scratch / REPORT_FILE, title, sections)
    print_table(summary)
    print(*sources * (len(runs) > 1), *findings.notes, f"Report: {folder / REPORT_FILE}", sep="\n")


def chart_figure(chart: Chart, colours: Mapping[str, str]) -> Figure:
    figure, axes = panels(len(chart.panels), chart.columns, row_height=2.7)
    make_room_for_tilted_labels(figure)
    explained: set[str] = set()
    for content, panel in zip(chart.panels, axes, strict=True):
        if isinstance(content, Image):
            values = content.values.numpy()
            panel.imshow(values, origin="lower", aspect="auto", extent=content.extent)
        else:
            _draw(content, panel, colours)
            handles, labels = panel.get_legend_handles_labels()
            first = {label: handles[labels.index(label)] for label in labels}
            if len(first) > 1 and not set(first) <= explained:
                panel.legend(first.values(), first, fontsize=7, frameon=False)
                explained |= set(first)
        panel.set_title(content.title, fontsize=10, parse_math=False)
        panel.set_xlabel(content.x_label, fontsize=8)
        panel.set_ylabel(content.y_label, fontsize=8)
    return figure


def _draw(plot: Plot, panel: Axes, colours: Mapping[str, str]) -> None:
    categories = list(
        dict.fromkeys(x for series in plot.series for x in series.x if isinstance(x, str))
    )
    bars = [series.label for series in plot.series if series.style == "bars"]
    for series in plot.series:
        x = np.asarray([categories.index(str(x)) for x in series.x] if categories else series.x)
        look: dict[str, Any] = {"label": series.label, "color": colours[series.label]}
        if series.style == "bars":
            width = 0.8 / len(bars)
            offset = width * (bars.index(series.label) - (len(bars) - 1) / 2)
            panel.bar(x + offset, series.y, width, **look)
        else:
            panel.plot(x, series.y, **look, **_STYLES[series.style])
    if plot.shaded:
        panel.axvspan(*plot.shaded, color=COLOURS[0], alpha=0.07, linewidth=0)
    if categories:
        tilt: dict[str, Any] = {"rotation": 30, "ha": "right"} if len(categories) > 4 else {}
        panel.set_xticks(range(len(categories)), categories, fontsize=7, **tilt)
    if plot.x_scale == "ppm":
        panel.margins(x=0)
        panel.invert_xaxis()
    if plot.x_scale == "log":
        panel.set_xscale("log")
    panel.set_yscale(plot.y_scale)
    for axis in panel.xaxis, panel.yaxis:
        if axis.get_scale() == "log":
            plain_log_ticks(axis)


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def _table(rows: Sequence[Row]) -> Table:
    columns = _columns(rows)
    cells = [[_cell(row.get(column, math.nan)) for column in columns] for row in rows]
    shown = " ".join([*columns, *(line[0] for line in cells)])
    used = {term: text for term, text in _TERMS.items() if re.search(rf"\b{term}\b", shown, re.I)}
    return Table(columns, cells, meanings=used)


def _cell(value: Any) -> str:
    return number(value, 2 if abs(value) < 2 else 1) if isinstance(value, float) else str(value)
