"""The report and the closing table of `quantify`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from torch import Tensor

from mrsbench.estimators.estimate import Interval
from mrsbench.quantification.quality import FLAGS
from mrsbench.quantification.result import Failure, Result
from mrsbench.reports.pages import Section, Table, number, write_page
from mrsbench.reports.scan_figures import fit_figure, map_figure

_MAIN = ("tNAA", "tCho", "mI", "Glx")
# Further files stand in the overview alone, which keeps the page quick to make and to open.
_MOST_IN_DETAIL = 40


def write_report(path: Path, outcomes: Sequence[Result | Failure]) -> None:
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    sections = []
    if len(outcomes) > 1:
        text = "Ratios are to tCr. For a file of several spectra, figures are medians."
        if len(results) > _MOST_IN_DETAIL:
            text += f" Only the first {_MOST_IN_DETAIL} files are shown in detail."
        failures = [o.reason for o in outcomes if isinstance(o, Failure)]
        sections.append(Section("Overview", text, failures, tables=[overview(results)]))
    for result in results[:_MOST_IN_DETAIL]:
        sections += _sections(result)
    write_page(path, "Quantification", sections)


def overview(results: Sequence[Result]) -> Table:
    rows = [
        [
            str(result.file),
            *(
                _median(result.ratio_tcr(name).value, 3) if name in result.names else ""
                for name in _MAIN
            ),
            _median(result.quality.snr, 0),
            _median(result.quality.linewidth_hz, 1),
            " ".join(_flag_counts(result)),
        ]
        for result in results
    ]
    return Table(["File", *_MAIN, "SNR", "Width Hz", "Flags"], rows)


def metabolite_table(result: Result) -> Table:
    """Medians, if there are several spectra."""

    def cells(interval: Interval, digits: int) -> list[str]:
        low, high = _median(interval.low, digits), _median(interval.high, digits)
        return [_median(interval.value, digits), f"{low} to {high}" if low else ""]

    columns = ["", "Ratio to tCr", "95% interval"]
    rows = [[name, *cells(result.ratio_tcr(name), 3)] for name in result.names]
    if result.constants:
        columns += ["mmol/L", "95% interval"]
        rows = [[*row, *cells(result.mmol_per_l(row[0]), 2)] for row in rows]
    return Table(columns, rows)


def quality_line(result: Result) -> str:
    quality, count = result.quality, len(result.spectra)
    figures = {
        "SNR {}": _median(quality.snr, 0),
        "linewidth {} Hz": _median(quality.linewidth_hz, 1),
        "residual {} times the noise": _median(quality.residual, 2),
    }
    told = ", ".join(text.format(value) for text, value in figures.items() if value)
    return (f"Medians of {count} spectra: " if count > 1 else "") + (told or "No signal") + "."


def warnings_of(result: Result) -> Iterator[str]:
    yield from result.notes
    for flag, count in _flag_counts(result).items():
        if flag != "mirrored":
            among = (
                f" ({count} of {len(result.spectra)} spectra)" if len(result.spectra) > 1 else ""
            )
            yield f"{flag}{among}: {FLAGS[flag]}"
    if result.prior_driven:
        yield f"prior_driven ({', '.join(result.prior_driven)}): {FLAGS['prior_driven']}"


def _sections(result: Result) -> list[Section]:
    titles = ["Fit"] if len(result.spectra) == 1 else ["Typical SNR", "Largest residual"]
    figures = [map_figure(result)] if result.is_volume else []
    for title, (row, parts) in zip(titles, result.examples.items(), strict=False):
        which = f": spectrum {int(result.spectra[row])}" if len(result.spectra) > 1 else ""
        figures.append(fit_figure(parts, title + which))
    text = quality_line(result)
    if not result.methods["Method"].startswith(("fit", "hybrid")):
        text += " The table is the network's; the figures show the fit that prepared its input."
    methods = [Table(["Methods (after MRSinMRS)", ""], list(result.methods.items()), numeric=False)]
    if result.constants:
        methods.append(Table(["Water scaling", ""], list(result.constants.items()), numeric=False))
    tables = [metabolite_table(result), *methods]
    return [Section(str(result.file), text, list(warnings_of(result)), figures, tables)]


def _flag_counts(result: Result) -> Counter[str]:
    return Counter(flag for flags in result.flags() for flag in flags)


def _median(values: Tensor, digits: int) -> str:
    return number(float(values.nanmedian()), digits)
