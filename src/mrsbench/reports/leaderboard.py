"""The leaderboard as CSV, Markdown and HTML, and in the terminal."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from mrsbench.drawing import COLOURS
from mrsbench.evaluation.comparison import Contrast
from mrsbench.evaluation.leaderboard.board import TrackResult
from mrsbench.evaluation.leaderboard.cohort import COHORT, CohortResult
from mrsbench.evaluation.leaderboard.lcmodel import LCMODEL
from mrsbench.evaluation.leaderboard.references import LIMIT
from mrsbench.evaluation.leaderboard.standings import WATCHED, Standing
from mrsbench.evaluation.metrics import BLIND
from mrsbench.io.files import atomic_path, write_text
from mrsbench.io.tables import Cell, write_csv
from mrsbench.reports.cohort_track import COHORT_FILE, COHORT_KEY, cohort_tables, write_cohort
from mrsbench.reports.differences import CSV_COLUMNS, DIFFERENCES_FILE, csv_rows
from mrsbench.reports.figures import set_style
from mrsbench.reports.pages import Section, Table, number, write_page

_CSV, _MARKDOWN, _HTML, _FIGURE = (f"leaderboard.{e}" for e in ("csv", "md", "html", "png"))
FILES = _CSV, _MARKDOWN, _HTML, _FIGURE, DIFFERENCES_FILE, COHORT_FILE
_KEY = (
    "Main error is the mean absolute percent error of tNAA, tCho, Glx and mI+Gly, each over tCr, "
    "with a 95% interval over the spectra and any seeds. "
    "RMSE ratios and coverage are means over the metabolites. "
    f"Slopes of estimate on truth are for {', '.join(WATCHED)}, as is the width of the 95% "
    "intervals over the mean concentration. A GPU's seconds are by the clock."
    " Cases give the main error, and the median signed errors of Glu and Gln over tCr."
)
_PAIRS = {
    "Row less column": "The paired difference in main error, and half its 95% interval.",
    "*": f"p < 0.05, with Holm's correction for the number of pairs. See {DIFFERENCES_FILE}.",
}
_ONE_SEED = "Its intervals and p leave out the luck of its training. Give seeds=[0,1,2]."
_BOUNDS = ("", "_low", "_high")
_MOST_PANELS_A_ROW = 4
_PLAIN = (
    "rmse_over_blind",
    "rmse_over_limit",
    "coverage95",
    "interval_percent",
    "failed",
    "spectra_per_cpu_s",
    "training_cpu_s",
    "note",
    "spectra_per_gpu_s",
    "training_gpu_s",
)


def write_leaderboard(
    folder: Path,
    title: str,
    results: Sequence[TrackResult],
    home: Path,
    cohort: CohortResult | None = None,
) -> None:
    """Into the scratch `folder`, from which the files will move to `home`."""
    triples = [f"{name}{end}" for name in ("main_error", "error_over_lcmodel") for end in _BOUNDS]
    columns = ["track", "spectra", "method", *triples, *(f"slope_{n}" for n in WATCHED), *_PLAIN]
    columns += [f"coverage95_{name}" for name in WATCHED]
    write_csv(folder / _CSV, [*columns, "runs"], _csv_rows(results))
    pairs = ([own.name, *row] for own in results for row in csv_rows(own.differences))
    write_csv(folder / DIFFERENCES_FILE, ["track", *CSV_COLUMNS], pairs)
    write_text(folder / _MARKDOWN, "\n".join(_markdown(title, results, cohort)))
    sections = [
        Section(
            result.name,
            " ".join(_told(result)),
            result.absent,
            tables=[*_tables(result), *_pairs(result)],
        )
        for result in results
    ]
    if results:
        figure = _figure(results)
        with atomic_path(folder / _FIGURE) as scratch:
            figure.savefig(scratch, dpi=100)
        sections.insert(0, Section("Overview", _KEY, tables=[overview(results)], figures=[figure]))
    if cohort:
        write_cohort(folder / COHORT_FILE, cohort)
        told = f"{cohort.description} {COHORT_KEY}"
        sections.append(Section(COHORT, told, cohort.absent, tables=cohort_tables(cohort)))
    write_page(folder / _HTML, title, sections, home)


def overview(results: Sequence[TrackResult]) -> Table:
    """Every method's main error, with a column for each track, in the order of the first."""
    errors = [{row.method: row.main_error[0] for row in result.standings} for result in results]
    methods = _methods(results)
    rows = [[m, *(number(track.get(m, math.nan), 1) for track in errors)] for m in methods]
    return Table(["Main error %", *(result.name for result in results)], rows)


def table(result: TrackResult, brief: bool = False) -> Table:
    """Without the columns that no method fills."""
    cells: dict[str, Callable[[Standing], str]] = {
        "Method": lambda row: row.method,
        "Seeds": lambda row: str(row.runs) * (row.runs > 1),
        "Main error %": lambda row: _with_interval(row.main_error, 1),
        "Error / LCModel's": lambda row: _with_interval(row.error_over_lcmodel, 2),
        "RMSE / blind": lambda row: number(row.rmse_over_blind),
        "RMSE / limit": lambda row: number(row.rmse_over_limit, 3),
        "Slopes": lambda row: " ".join(number(v) or "-" for v in row.slopes.values()),
        "Coverage %": lambda row: number(100 * row.coverage95, 1),
        "Width %": lambda row: number(row.interval_percent, 0),
        "Failed": lambda row: str(row.failed or ""),
        "Spectra/CPU s": lambda row: _rounded(row.spectra_per_cpu_s),
        "Spectra/GPU s": lambda row: _rounded(row.spectra_per_gpu_s),
        "Training CPU s": lambda row: number(row.training_cpu_s, 0),
        "Training GPU s": lambda row: number(row.training_gpu_s, 0),
    }
    wide = (
        ("Error / LCModel's", "Slopes", "Width %", "Training CPU s", "Training GPU s")
        if brief
        else ()
    )
    filled = {c: [cell(row) for row in result.standings] for c, cell in cells.items()}
    filled = {c: column for c, column in filled.items() if any(column) and c not in wide}
    return Table(list(filled), list(zip(*filled.values(), strict=True)))


def _tables(result: TrackResult) -> list[Table]:
    """The track's table, and for a track with cases also its errors by case."""
    cases = list(result.standings[0].cases)
    tables = [table(result)]
    for title, field in (
        {"Main error %": "main", "Glu %": "glu", "Gln %": "gln"}.items() if cases else ()
    ):
        rows = [
            [row.method, *(number(getattr(row.cases[case], field), 1) for case in cases)]
            for row in result.standings
        ]
        tables.append(Table([title, *cases], rows))
    return tables


def _pairs(result: TrackResult) -> list[Table]:
    """One table, with each method against each better one. None if there is no pair."""
    found = {(each.setting, each.reference): each for each in result.differences}
    methods = list(dict.fromkeys(name for pair in found for name in pair[::-1]))

    def cell(pair: Contrast | None) -> str:
        if pair is None:
            return ""
        own = pair.difference
        reach = f"±{number(own.high - own.value, 1)}" * math.isfinite(own.high)
        return number(own.value, 1) + reach + "*" * (pair.corrected_p < 0.05)

    rows = [
        [f"{place} {name}", *(cell(found.get((name, other))) for other in methods[:-1])]
        for place, name in enumerate(methods, 1)
    ]
    columns = ["Row less column", *map(str, range(1, len(methods)))]
    # Only a trained entrant has a time of training.
    is_single = any(
        row.runs == 1 and (row.training_cpu_s > 0 or row.training_gpu_s > 0)
        for row in result.standings
    )
    meanings = _PAIRS | ({"A network with one seed": _ONE_SEED} if is_single else {})
    return [Table(columns, rows, meanings=meanings)] * bool(found)


def _csv_rows(results: Sequence[TrackResult]) -> Iterator[list[Cell]]:
    for result in results:
        for row in result.standings:
            figures = *row.main_error, *row.error_over_lcmodel, *row.slopes.values()
            plain = (getattr(row, name) for name in _PLAIN)
            yield [
                result.name,
                result.spectra,
                row.method,
                *figures,
                *plain,
                *row.coverages.values(),
                row.runs,
            ]


def _markdown(
    title: str, results: Sequence[TrackResult], cohort: CohortResult | None
) -> Iterator[str]:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*|<>\[\]&]|\b_|_\b)", r"\\\1", " ".join(text.split()))

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(escaped, cells))} |"

    def lines(shown: Table) -> Iterator[str]:
        yield from (line(shown.columns), "|---" + "|--:" * (len(shown.columns) - 1) + "|")
        yield from (*map(line, shown.rows), "")

    yield from (f"# {escaped(title)}", "")
    if results:
        yield from (_KEY, "", *lines(overview(results)))
    for result in results:
        told = " ".join([*_told(result), *result.absent])
        yield from (f"## {escaped(result.name)}", "", escaped(told), "")
        for shown in _tables(result):
            yield from lines(shown)
    if cohort:
        told = " ".join([cohort.description, COHORT_KEY, *cohort.absent])
        yield from (f"## {COHORT}", "", escaped(told), "")
        for shown in cohort_tables(cohort):
            yield from lines(shown)


def _told(result: TrackResult) -> Iterator[str]:
    yield f"{result.description} {result.spectra} spectra."
    yield from (f"{row.method}: {row.note}" for row in result.standings if row.note)


def _methods(results: Sequence[TrackResult]) -> list[str]:
    return list(dict.fromkeys(row.method for result in results for row in result.standings))


def _figure(results: Sequence[TrackResult]) -> Figure:
    """A panel a track. A method has the same row in all of them."""
    methods = _methods(results)
    lines = math.ceil(len(results) / _MOST_PANELS_A_ROW)
    columns = math.ceil(len(results) / lines)
    size_inches = 2.4 + 1.8 * max(columns, 2), lines * (1.1 + 0.19 * len(methods))
    figure = Figure(size_inches, layout="constrained")
    grid = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    axes = grid[: len(results)]
    for spare in grid[len(results) :]:
        spare.remove()
    axes[0].set_yticks(range(len(methods)), methods, parse_math=False)
    colours = {LCMODEL: COLOURS[1], LIMIT: COLOURS[3], BLIND: "grey"}
    for panel, result in zip(axes, results, strict=True):
        rows = [row for row in result.standings if math.isfinite(row.main_error[0])]
        for row in rows:
            place, (value, low, high) = methods.index(row.method), row.main_error
            colour = colours.get(row.method.partition(",")[0], COLOURS[2])
            panel.barh(place, value, color=colour, height=0.7)
            panel.plot([low, high], [place, place], color=COLOURS[0], linewidth=1)
        set_style(panel)
        panel.set(ylim=(len(methods) - 0.4, -0.6), xlabel="main error (%)")
        panel.set_title(result.name, fontsize=10, parse_math=False)
    return figure


def _with_interval(triple: tuple[float, float, float], digits: int) -> str:
    value, low, high = (number(each, digits) for each in triple)
    return value and f"{value} ({low}-{high})"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}" if math.isfinite(value) else ""
