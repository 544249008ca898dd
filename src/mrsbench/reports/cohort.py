"""The report of a study: an overview that links to a page for each scan, and its closing lines."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from markupsafe import Markup
from torch import Tensor

from mrsbench.io.names import shared_depth
from mrsbench.parallel.workers import Progress, own_threads, spread
from mrsbench.quantification.output import own_name
from mrsbench.quantification.quality import FLAGS
from mrsbench.quantification.result import Failure, Result
from mrsbench.quantification.study.planning import Job, Plan
from mrsbench.quantification.study.selection import Selection
from mrsbench.reports import scans
from mrsbench.reports.cohort_figures import Measure, overlay_drawing, scatter_drawing
from mrsbench.reports.groups import Groups, difference_table, group_drawing, group_table
from mrsbench.reports.learnt import learnt_section
from mrsbench.reports.pages import Section, Table, link, number, with_sorting, write_page
from mrsbench.reports.svg import svg

PAGES_FOLDER = "report_pages"
_MAIN = ("tNAA", "tCr", "tCho", "mI", "Glx", "GABA+")
_UNITS = {"mmol_per_l": "mmol/L", "ratio_tcr": "ratio to tCr"}
_SUFFIXES = {"mmol_per_l": " mmol/L", "ratio_tcr": " / tCr"}
_SCANS_TEXT = "A name opens the scan's fit and transients."
_POINTS_TEXT = "A point is a scan, and the line the median. Red points are outliers."
_POOLED = "The scans of a group differ in their protocols, and the figures pool them."
_PROTOCOL = ("Sequence", "TE", "TR", "Basis", "Method")
_MOST_ROWS_PRINTED = 30
# Fewer are drawn sooner than a worker starts.
_PAGES_A_CORE = 16


def write_report(
    path: Path,
    outcomes: Sequence[Result | Failure],
    plan: Plan,
    progress: Progress = iter,
    cores: int = 1,
) -> None:
    """Write the overview to `path`, and each scan's page to a folder beside it."""
    pages = [
        (result, f"{PAGES_FOLDER}/{own_name(count, result.file)}.html")
        for count, result in enumerate(outcomes, start=1)
        if isinstance(result, Result)
    ]
    back = Section("", link("Back to the overview", f"../{path.name}"))

    def write_own(page: tuple[Result, str]) -> None:
        scans.write_report(path.parent / page[1], page[0], [back])

    with (
        own_threads(cores),
        spread(write_own, pages, min(cores, len(pages) // _PAGES_A_CORE)) as written,
    ):
        list(zip(progress(pages), written, strict=True))

    results = [result for result, _ in pages]
    failures = [outcome.reason for outcome in outcomes if isinstance(outcome, Failure)]
    labels = _labels([result.file for result in results])
    links = [link(label, page) for label, (_, page) in zip(labels, pages, strict=True)]
    sections = _sections(results, labels, links, failures, plan)
    write_page(path, "Quantification of a study", list(sections))


def _sections(
    results: Sequence[Result],
    labels: Sequence[str],
    links: Sequence[str],
    failures: Sequence[str],
    plan: Plan,
) -> Iterator[Section]:
    """What a co-author asks first is open, and the rest is folded."""
    selection = plan.selection
    reasons = [selection.why_excluded(result) for result in results]
    kept = [index for index, own in enumerate(reasons) if not own]
    counted, kept_labels = [results[i] for i in kept], [labels[i] for i in kept]
    names = [selection.group_of(result) for result in counted]
    groups = Groups(names, [selection.subject_of(r.file) for r in counted])
    amounts = {quantity: _amounts(counted, quantity) for quantity in _UNITS}
    amounts = {quantity: measures for quantity, measures in amounts.items() if measures}
    main = {q: [m for m in own if m.title in _MAIN] for q, own in amounts.items()}

    colours = {name: groups.colour(name) for name in groups.names}
    has_series = any(len(result.spectra) > 1 for result in counted)
    text = (
        f"{_counts(results, len(failures), len(kept))} Each line is a scan, phased and centred by "
        "its fit, without its baseline, and scaled to the same total size."
    ) + " A file of several spectra shows a typical one." * has_series
    yield Section("Spectra", text, drawings=[svg(overlay_drawing(counted, names, colours))])
    yield replace(_flagged(results, links, reasons, failures), notes=plan.notes)
    by = f" by {selection.group}" if selection.group else ""
    for quantity, measures in ((q, own) for q, own in main.items() if own):
        tables = [group_table(measures, groups, _UNITS[quantity])]
        tables += [difference_table(measures, groups)] if groups.pairs() else []
        yield Section(
            f"Main metabolites{by}, {_UNITS[quantity]}",
            "A point is a subject, and the cross the mean with its 95% interval."
            + " A file of several spectra counts by their median." * has_series,
            [_POOLED] * (len(set(zip(names, map(_protocol, counted), strict=True))) > len(colours)),
            drawings=[svg(group_drawing(measures, groups))],
            tables=tables,
        )
    yield _protocols(results)
    yield from map(learnt_section, plan.jobs[0].study.learnt or ())
    if counted:
        quality = _quality(counted)
        drawing = svg(scatter_drawing(quality, columns=2, labels=kept_labels))
        yield Section("Quality", _POINTS_TEXT, drawings=[drawing], folded=True)
        watched = {m.title + _SUFFIXES[q]: m for q, own in main.items() for m in own}
        yield _outliers({m.title: m for m in quality} | watched, [links[i] for i in kept])
    for quantity, measures in amounts.items():
        yield Section(
            f"All metabolites, {_UNITS[quantity]}",
            _POINTS_TEXT,
            drawings=[svg(scatter_drawing(measures, columns=6))],
            tables=[_statistics(measures, quantity)],
            folded=True,
        )
    table = _scan_table(results, links)
    yield Section("All scans", with_sorting(_SCANS_TEXT), tables=[table], folded=True)


def pair_lines(jobs: Sequence[Job]) -> Iterator[str]:
    """Each scan with its water, if any has one."""
    if any(job.water_rule for job in jobs):
        for job in jobs:
            water = job.water
            if water and water.parent == job.path.parent:
                water = Path(water.name)
            found = f"{water} (by {job.water_rule})" if water else job.water_rule or "none found"
            yield f"{job.path}  water: {found}"


def closing_table(results: Sequence[Result], selection: Selection) -> Table:
    """A row a scan, or for a large study a row a main metabolite."""
    quantity = "mmol_per_l" if all(result.constants for result in results) else "ratio_tcr"
    if is_large := len(results) > _MOST_ROWS_PRINTED:
        results = [result for result in results if not selection.why_excluded(result)]
    main = [measure for measure in _amounts(results, quantity) if measure.title in _MAIN]
    if is_large:
        return _statistics(main, quantity)
    shown = [*main, *_quality(results)[:2]]
    rows = [
        [label, *(measure.cell(index) for measure in shown), " ".join(scans.flag_counts(result))]
        for index, (label, result) in enumerate(
            zip(_labels([result.file for result in results]), results, strict=True)
        )
    ]
    return Table([_UNITS[quantity], *(measure.title for measure in shown), "Flags"], rows)


def flag_lines(results: Sequence[Result]) -> Iterator[str]:
    """What each flag of the study means, and how many scans have it."""
    for flag, count in _scans_by_flag(results).items():
        yield f"{flag} ({count} of {len(results)} scans): {FLAGS[flag]}"


def _counts(results: Sequence[Result], failed: int, counted: int) -> str:
    counts = {
        "Scans quantified": len(results),
        "With water": sum(bool(result.constants) for result in results),
        "With a flag": sum(bool(scans.flag_counts(result)) for result in results),
        "Left out of the figures": len(results) - counted,
        "Not quantified": failed,
    }
    return " ".join(f"{what}: {count}." for what, count in counts.items() if count)


def _flagged(
    results: Sequence[Result],
    links: Sequence[str],
    reasons: Sequence[Sequence[str]],
    failures: Sequence[str],
) -> Section:
    """Each flag and each reason to leave scans out, with those scans by name."""
    by_cause: dict[str, list[str]] = defaultdict(list)
    for result, name, own in zip(results, links, reasons, strict=True):
        for cause in (*scans.flag_counts(result), *(f"left out: {reason}" for reason in own)):
            by_cause[cause].append(name)
    rows = [
        [cause, "all" if len(own) == len(results) > 1 else Markup(", ").join(own)]
        for cause, own in by_cause.items()
    ]
    rows += [["unreadable", failure] for failure in failures]
    if not rows:
        return Section("Flagged scans", "No scan has a flag, and none is left out.")
    meanings = {flag: text for flag, text in FLAGS.items() if flag in by_cause}
    text = "Flagged scans count in the figures unless left out. A name opens that scan's page."
    return Section("Flagged scans", text, tables=[Table(["", "Scans"], rows, False, meanings)])


def _protocol(result: Result) -> tuple[str, ...]:
    field = result.methods["Field strength"].partition(" (")[0]
    way = "alone" if result.methods["Fitted together"] == "no" else "together"
    return field, *(result.methods[key] for key in _PROTOCOL), way


def _protocols(results: Sequence[Result]) -> Section:
    rows = [[*own, str(count)] for own, count in Counter(map(_protocol, results)).most_common()]
    table = Table(["Field", *_PROTOCOL, "Fitted", "Scans"], rows, numeric=False)
    return Section(f"Protocols: {len(rows)}", tables=[table], folded=True)


def _scans_by_flag(results: Sequence[Result]) -> Counter[str]:
    return Counter(flag for result in results for flag in scans.flag_counts(result))


def _amounts(results: Sequence[Result], quantity: str) -> list[Measure]:
    """A measure for each metabolite that any scan has a number for, the main ones first."""
    by_scan = [
        dict(zip(result.names, interval.value.nanmedian(0).values.tolist(), strict=True))
        if (interval := result.quantities().get(quantity))
        else {}
        for result in results
    ]
    names = dict.fromkeys([*_MAIN, *(name for own in by_scan for name in own)])
    digits = 2 if quantity == "mmol_per_l" else 3
    measures = [
        Measure(name, np.array([own.get(name, np.nan) for own in by_scan]), digits)
        for name in names
        if (name, quantity) != ("tCr", "ratio_tcr")
    ]
    return [measure for measure in measures if len(measure.known)]


def _quality(results: Sequence[Result]) -> list[Measure]:
    def medians(values: Iterable[Tensor]) -> np.ndarray:
        return np.array([float(each.nanmedian()) for each in values])

    drift_hz = medians(result.transients.drift_range_hz for result in results)
    measures = [
        Measure("SNR", medians(r.quality.snr for r in results), 0, worse=-1),
        Measure("Width Hz", medians(r.quality.linewidth_hz for r in results), 1, worse=1),
        Measure("Residual over noise", medians(r.quality.residual for r in results), 2, worse=1),
    ]
    if np.isfinite(drift_hz).any():
        measures.append(Measure("Drift Hz", drift_hz, 1, worse=1))
    return measures


def _statistics(measures: Sequence[Measure], quantity: str) -> Table:
    def row(measure: Measure) -> list[str]:
        values = measure.known
        mean, sd = values.mean(), values.std(ddof=1) if len(values) > 1 else np.nan
        figures = (np.median(values), mean, sd)
        variation = number(100 * sd / mean, 1) if mean > 0 else ""
        cells = (number(figure, measure.digits) for figure in figures)
        return [measure.title, str(len(values)), *cells, variation]

    return Table(
        [_UNITS[quantity], "Scans", "Median", "Mean", "SD", "CV %"], [row(m) for m in measures]
    )


def _outliers(measures: Mapping[str, Measure], links: Sequence[str]) -> Section:
    found: dict[int, list[str]] = {}
    for title, measure in measures.items():
        for index in measure.outliers():
            usual = number(float(np.median(measure.known)), measure.digits)
            found.setdefault(index, []).append(f"{title}: {measure.cell(index)} (median {usual})")
    rows = [[links[index], "; ".join(found[index])] for index in sorted(found)]
    text = (
        "Scans whose quality or main metabolites lie far from the others', by the median absolute "
        "deviation. An outlier is no flag, and may be the finding."
    )
    tables = [Table(["Scan", "Differs in"], rows, numeric=False)] if rows else []
    return Section(f"Outliers: {len(rows) or 'none'}", text, tables=tables, folded=True)


def _scan_table(results: Sequence[Result], links: Sequence[str]) -> Table:
    shown = {
        measure.title + suffix: measure
        for quantity, suffix in _SUFFIXES.items()
        for measure in _amounts(results, quantity)
        if measure.title in _MAIN
    } | {measure.title: measure for measure in _quality(results)[:2]}
    rows = [
        [
            link,
            " ".join(scans.flag_counts(result)),
            *(measure.cell(index) for measure in shown.values()),
            str(int(result.transients.corrupted.sum())),
        ]
        for index, (link, result) in enumerate(zip(links, results, strict=True))
    ]
    return Table(["Scan", "Flags", *shown, "Dropped"], rows)


def _labels(paths: Sequence[Path]) -> list[str]:
    """Short names that tell the scans apart: without the folders and the ending that all share."""
    names = [path.name for path in paths]
    if len(set(names)) < len(names):
        shared = shared_depth(paths)
        names = [Path(*path.parts[shared:]).as_posix() for path in paths]
    words = [re.split(r"(?=[_/.])", name) for name in names]
    while all(len(own) > 1 and own[-1] == words[0][-1] for own in words):
        words = [own[:-1] for own in words]
    return ["".join(own) for own in words]
