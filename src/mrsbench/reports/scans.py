"""The report and the closing table of one quantified scan."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from mrsbench.quantification.quality import FLAGS
from mrsbench.quantification.result import Result
from mrsbench.reports.learnt import learnt_section
from mrsbench.reports.pages import Section, Table, number, write_page
from mrsbench.reports.scan_drawings import (
    fit_drawing,
    map_drawing,
    placement_drawing,
    series_drawing,
    transient_drawing,
)
from mrsbench.reports.svg import svg

_TITLES = {
    "ratio_tcr": ("Ratio to tCr", 3),
    "mmol_per_l": ("mmol/L", 2),
    "corrected_ratio_tcr": ("Corrected ratio", 3),
    "mmol_per_kg": ("mmol/kg", 2),
}
_MOST_TRANSIENTS_NAMED = 40
_SD_MEANING = (
    "The uncertainty of the amplitude, at most 999. It is larger than LCModel's %SD, as it also "
    "counts what is not known of the macromolecules, the baseline and the pulses' timings. So the "
    "usual limit of 20% does not carry over."
)


def write_report(path: Path, result: Result, before: Sequence[Section] = ()) -> None:
    """One scan's page. `before` stands above the scan's own section."""
    after = [learnt_section(result.learnt)] if result.learnt else []
    write_page(path, "Quantification", [*before, *_sections(result), *after])


def metabolite_table(result: Result) -> Table:
    """Medians, if there are several spectra."""
    columns, rows = [""], [[name] for name in result.names]
    for quantity, interval in result.quantities().items():
        title, digits = _TITLES[quantity]
        columns += [title, "95% interval"]
        parts = torch.stack([interval.value, interval.low, interval.high], dim=-1)
        for row, medians in zip(rows, parts.nanmedian(0).values.tolist(), strict=True):
            value, low, high = (number(each, digits) for each in medians)
            row += [value, f"{low} to {high}" if low else ""]
    for row, percent in zip(rows, result.sd_percent.nanmedian(0).values.tolist(), strict=True):
        row.append(number(percent, 0))
    return Table([*columns, "SD %"], rows, meanings={"SD %": _SD_MEANING})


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
    for flag, count in flag_counts(result).items():
        if flag != "mirrored":
            among = (
                f" ({count} of {len(result.spectra)} spectra)" if len(result.spectra) > 1 else ""
            )
            yield f"{flag}{among}: {FLAGS[flag]}"
    if result.prior_driven:
        yield f"prior_driven ({', '.join(result.prior_driven)}): {FLAGS['prior_driven']}"


def _sections(result: Result) -> list[Section]:
    titles = ["Fit"] if len(result.spectra) == 1 else ["Typical SNR", "Largest residual"]
    drawings = [map_drawing(result)] if result.is_volume else []
    if not result.is_volume and len(result.spectra) > 1:
        drawings.append(series_drawing(result))
    for title, (row, parts) in zip(titles, result.examples.items(), strict=False):
        which = f": spectrum {int(result.spectra[row])}" if len(result.spectra) > 1 else ""
        if result.difference is not None:
            drawings.append(fit_drawing(result.difference[[row]], "ON minus OFF" + which))
            title = f"{title} of OFF alone"
        drawings.append(fit_drawing(parts, title + which))
    if result.placement is not None:
        drawings.append(placement_drawing(result.placement))
    if not result.is_volume and result.transients.has_news:
        drawings.append(transient_drawing(result.transients))
    text = " ".join([quality_line(result), *_left_out(result)])
    if not result.methods["Method"].startswith(("fit", "hybrid")):
        text += " The table is the network's; the curves are those of the fit."
    told = {"Methods (after MRSinMRS)": result.methods}
    if result.constants:
        told["Water scaling"] = {"Water": str(result.water_file), **result.constants}
    methods = [
        Table(
            [title, "", "Source"],
            [[n, v, result.sources.get(n, "")] for n, v in own.items()],
            numeric=False,
        )
        for title, own in told.items()
    ]
    if result.relaxation_ms:
        times = [
            [name, *(number(ms, 0) if ms else "" for ms in pair)]
            for name, pair in result.relaxation_ms.items()
        ]
        methods.append(Table(["Relaxation corrected for", "T1 ms", "T2 ms"], times))
    warnings, drawn = list(warnings_of(result)), [svg(drawing) for drawing in drawings]
    table = metabolite_table(result)
    return [
        Section(
            str(result.file), text, warnings, tables=[table], drawings=drawn, notes=result.notes
        ),
        Section("Methods", tables=methods, folded=True),
    ]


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
