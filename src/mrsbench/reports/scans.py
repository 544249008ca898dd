"""The report and the closing table of one quantified scan."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from torch import Tensor

from mrsbench.estimators.estimate import Interval
from mrsbench.quantification.quality import FLAGS
from mrsbench.quantification.result import Result
from mrsbench.reports.pages import Section, Table, number, write_page
from mrsbench.reports.scan_figures import fit_figure, map_figure, series_figure, transient_figure

_TITLES = {
    "ratio_tcr": ("Ratio to tCr", 3),
    "mmol_per_l": ("mmol/L", 2),
    "corrected_ratio_tcr": ("Corrected ratio", 3),
}
_MOST_TRANSIENTS_NAMED = 40


def write_report(path: Path, result: Result, before: Sequence[Section] = ()) -> None:
    """One scan's page. `before` stands above the scan's own section."""
    write_page(path, "Quantification", [*before, _section(result)])


def metabolite_table(result: Result) -> Table:
    """Medians, if there are several spectra."""

    def cells(interval: Interval, index: int, digits: int) -> list[str]:
        parts = (interval.value, interval.low, interval.high)
        value, low, high = (median(part[:, index], digits) for part in parts)
        return [value, f"{low} to {high}" if low else ""]

    columns, rows = [""], [[name] for name in result.names]
    for quantity, interval in result.quantities().items():
        title, digits = _TITLES[quantity]
        columns += [title, "95% interval"]
        for index, row in enumerate(rows):
            row += cells(interval, index, digits)
    return Table(columns, rows)


def quality_line(result: Result) -> str:
    quality, count = result.quality, len(result.spectra)
    figures = {
        "SNR {}": median(quality.snr, 0),
        "linewidth {} Hz": median(quality.linewidth_hz, 1),
        "residual {} times the noise": median(quality.residual, 2),
    }
    told = ", ".join(text.format(value) for text, value in figures.items() if value)
    return (f"Medians of {count} spectra: " if count > 1 else "") + (told or "No signal") + "."


def warnings_of(result: Result) -> Iterator[str]:
    yield from result.notes
    for flag, count in flag_counts(result).items():
        if flag != "mirrored":
            among = (
                f" ({count} of {len(result.spectra)} spectra)" if len(result.spectra) > 1 else ""
            )
            yield f"{flag}{among}: {FLAGS[flag]}"
    if result.prior_driven:
        yield f"prior_driven ({', '.join(result.prior_driven)}): {FLAGS['prior_driven']}"


def _section(result: Result) -> Section:
    titles = ["Fit"] if len(result.spectra) == 1 else ["Typical SNR", "Largest residual"]
    figures = [map_figure(result)] if result.is_volume else []
    if not result.is_volume and len(result.spectra) > 1:
        figures.append(series_figure(result))
    for title, (row, parts) in zip(titles, result.examples.items(), strict=False):
        which = f": spectrum {int(result.spectra[row])}" if len(result.spectra) > 1 else ""
        figures.append(fit_figure(parts, title + which))
    if not result.is_volume and result.transients.has_news:
        figures.append(transient_figure(result.transients))
    text = " ".join([quality_line(result), *_left_out(result)])
    if not result.methods["Method"].startswith(("fit", "hybrid")):
        text += " The table is the network's; the figures show the fit that prepared its input."
    methods = [Table(["Methods (after MRSinMRS)", ""], list(result.methods.items()), numeric=False)]
    if result.constants:
        constants = [("Water", str(result.water_file)), *result.constants.items()]
        methods.append(Table(["Water scaling", ""], constants, numeric=False))
    if result.relaxation_ms:
        times = [
            [name, *(number(ms, 0) if ms else "" for ms in pair)]
            for name, pair in result.relaxation_ms.items()
        ]
        methods.append(Table(["Relaxation corrected for", "T1 ms", "T2 ms"], times))
    tables = [metabolite_table(result), *methods]
    return Section(str(result.file), text, list(warnings_of(result)), figures, tables)


def _left_out(result: Result) -> Iterator[str]:
    """Which transients were left out, counted from 1."""
    transients = result.transients
    for what, which in (
        ("Dropped", transients.corrupted),
        ("Unsuppressed", transients.unsuppressed),
    ):
        numbers = (which.flatten().nonzero()[:, 0] + 1).tolist()
        if not result.is_volume and 0 < len(numbers) <= _MOST_TRANSIENTS_NAMED:
            yield f"{what} transients: {', '.join(map(str, numbers))}."


def flag_counts(result: Result) -> Counter[str]:
    """How many of a scan's spectra have each flag."""
    return Counter(flag for flags in result.flags() for flag in flags)


def median(values: Tensor, digits: int) -> str:
    """A table cell with the median of the values that are known."""
    return number(float(values.nanmedian()), digits)
