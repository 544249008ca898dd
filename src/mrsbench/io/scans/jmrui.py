"""jMRUI's text export, whose FIDs are in our convention."""

import re
from pathlib import Path

from mrsbench.errors import InputError
from mrsbench.io.headers import checked_scan, require_proton, stated_count, stated_number
from mrsbench.io.scan import Header, Scan
from mrsbench.io.text import count_rows, parse_fields, parse_numbers, read_text
from mrsbench.physics.conventions import PROTON_MHZ_PER_TESLA

_SIGNAL = re.compile(r"^[ \t]*Signal (?:number:? *)?\d+ out of.*$", re.MULTILINE | re.IGNORECASE)
_COLUMNS = re.compile(r"^[ \t]*sig\(real\).*$", re.MULTILINE | re.IGNORECASE)
# Headers round the field to "3 T" for 2.89 T. Only fluorine and tritium come this near to protons.
_LOWEST_PROTON_RATIO = 0.85


def read_jmrui(path: Path) -> Scan:
    return read_jmrui_with_names(path)[0]


def read_jmrui_with_names(path: Path) -> tuple[Scan, list[str]]:
    """The scan, with each signal as a spectrum, and the signals' names as far as they are given."""
    head, *rest = _COLUMNS.split(read_text(path), maxsplit=1)
    fields = parse_fields(head)
    if not rest or "PointsInDataset" not in fields:
        raise InputError(f"{path} lacks the header of a jMRUI text file; export it again")
    points = stated_count(path, fields, "PointsInDataset")
    count = stated_count(path, fields, "DatasetsInFile", default=1)
    body = _SIGNAL.sub("", rest[0])
    try:
        numbers = parse_numbers(body)
    except ValueError:
        raise InputError(f"{path} has text among its samples; it is cut off or damaged") from None
    # The spectrum's two columns are often left out, though their titles stay.
    columns = 4 if len(numbers) > 3 * count_rows(body) else 2
    if len(numbers) != count * points * columns:
        raise InputError(
            f"{path} states {count} x {points} points but holds {len(numbers) // columns}; "
            "it is cut off or damaged, so export it again"
        )
    fids = numbers.view(complex).reshape(count, points, -1)[..., 0]
    dwell_ms = stated_number(path, fields, "SamplingInterval")
    frequency_mhz = (stated_number(path, fields, "TransmitterFrequency") or 0) / 1e6
    _check_nucleus(path, fields, frequency_mhz)
    header = Header(frequency_mhz, 1000 / dwell_ms if dwell_ms else None)
    names = [name.strip() for name in fields.get("SignalNames", "").split(";") if name.strip()]
    return checked_scan(path, fids, header, "jMRUI text"), names


def _check_nucleus(path: Path, fields: dict[str, str], frequency_mhz: float) -> None:
    """TypeOfNucleus is a name or a code on which writers disagree, so the field decides too."""
    nucleus = fields.get("TypeOfNucleus", "")
    if re.fullmatch(r"\d{1,3}[A-Za-z]{1,2}", nucleus):
        require_proton(path, nucleus)
    field_tesla = stated_number(path, fields, "MagneticField") or 0
    proton_mhz = field_tesla * PROTON_MHZ_PER_TESLA
    if field_tesla < 30 and 1 < frequency_mhz < _LOWEST_PROTON_RATIO * proton_mhz:
        raise InputError(
            f"{path} was acquired at {frequency_mhz:g} MHz and {field_tesla:g} T, so it holds "
            "non-proton data; only proton (1H) spectra can be used"
        )
