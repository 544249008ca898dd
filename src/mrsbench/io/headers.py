"""From what a file claims to a `Scan` that can be trusted: the checks that all readers share."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mrsbench.errors import InputError, option
from mrsbench.io.scan import SHORTEST_TE_MS, Header, Scan, Species
from mrsbench.io.text import number_or_none, parse_number
from mrsbench.physics.acquisition import SequenceName

_MAX_SAMPLES = 2**29
_POINTS = (8, 2**20)

# The first match wins: sLASER sequences are often named after the PRESS that they grew from.
# Users join their initials to a name, as in "specialjm", so only ordinary words are ruled out.
_SEQUENCE_PATTERNS: dict[SequenceName, str] = {
    "slaser": r"laser|s[-_]?la?sr|probe-sl",
    "special": r"special(?!i[szt]|ty|ly)|(?<![a-z])speci(?![a-z])",
    "steam": r"steam|(svs|csi)_st(?![a-z])|probe-s(?![a-z])",
    "press": r"(?<!sup)(?<!com)(?<!ex)(?<!de)press|(svs|csi)_se(?![a-z])|svs_ed|probe-p",
    "fid": r"(?<![a-z])fid(?![a-z]|-a\b)|fidcsi|singlepulse|s2pul",
}
_EDITED = r"(?<![a-z])mega|hermes|herc|(?<!co)mpress|mslaser|svs_ed|jpress|gaba|(?<![a-z])edit"
SHORTEST_EDITING_MS = 50
_OTHER_EDITING = r"hermes|herc|(?<![a-z])(gsh|lac|asc|2hg|mm[-_ ]?sup)"
_VENDORS = {
    "Siemens": "siemens",
    "Philips": "philips",
    "GE": r"^ge\b|general electric",
    "Bruker": "bruker",
    "Varian": "varian|agilent",
    "United Imaging": "uih|united imaging",
    "Canon": "canon|toshiba",
}
# A model or its software leaves a reader only as one of these names, and never as free text.
_SCANNERS = (
    r"(?:Prisma|Skyra|Verio|Avanto|Biograph)(?:[_ ]?(?:fit|mMR))?|Trio ?Tim|Trio|Allegra|Vida|Terra"
    r"|Aera|Sola|Lumina|Cima|Achieva|Ingenia(?: Elition| Ambition| CX)?|Intera|MR ?7700"
    r"|Discovery MR\d{3}w?|Signa(?: Premier| Architect| HDxt?| Excite| UHP| Pioneer)?"
    r"|BioSpec|PharmaScan|uMR ?\d{3}|Vantage(?: Galan| Titan)?"
)
_RELEASES = r"syngo MR [A-Z]{1,2}\d\d[A-Z]?|^\d{1,2}(?:\.\d{1,3}){1,3}(?![\d.])"
_RODENT = r"(?<![a-z])(rats?|rattus|mus|mouse|mice|rodent)(brain|head|body|coil)?(?![a-z])"
_CLINICAL_VENDORS = ("Siemens", "Philips", "GE", "United Imaging", "Canon")
_LIGHTEST_HUMAN_KG = 2
# Bruker's systems for humans ended at 4 T, and those for small animals start at 4.7 T.
_PRECLINICAL_MHZ = 190
_TE_TOLERANCE_MS = 0.05
_RANGES = {
    "frequency_mhz": (1, 1500, "spectrometer frequency of {:g} MHz"),
    "bandwidth_hz": (50, 1e6, "bandwidth of {:g} Hz"),
    "te_ms": (SHORTEST_TE_MS, 2000, "TE of {:,g} ms"),
    "tm_ms": (SHORTEST_TE_MS, 5000, None),
    "tr_ms": (5, 1e5, None),
    "inversion_ms": (10, 1e4, None),
    "flip_deg": (1, 180, None),
    "b_value": (1e-9, 1e12, None),
}


def sequence_named(*texts: object) -> SequenceName | None:
    """The sequence that the first telling one of these header fields names."""
    for text in texts:
        for sequence, pattern in _SEQUENCE_PATTERNS.items():
            if re.search(pattern, str(text), re.IGNORECASE):
                return sequence
    return None


def names_editing(*texts: object, te_ms: float | None = None) -> bool:
    """Whether one of these header fields names an editing sequence, which needs a long TE."""
    is_named = any(re.search(_EDITED, str(text), re.IGNORECASE) for text in texts)
    return is_named and not 0 < (te_ms or 0) < SHORTEST_EDITING_MS


def names_other_editing(*texts: object) -> bool:
    """Whether one of these header fields names a target or scheme other than GABA+ alone."""
    return any(re.search(_OTHER_EDITING, str(text), re.IGNORECASE) for text in texts)


def vendor_named(text: object) -> str | None:
    found = (name for name, pattern in _VENDORS.items() if re.search(pattern, str(text).lower()))
    return next(found, None)


def scanner_named(model: object, software: object) -> str | None:
    """Such as `Prisma, syngo MR E11`."""
    found = re.search(_SCANNERS, str(model), re.IGNORECASE), re.search(_RELEASES, str(software))
    if found[1] and not found[0]:
        return f"model not stated, software {found[1][0]}"
    return ", ".join(each[0] for each in found if each) or None


def species_of(header: Header, coil: object, weight_kg: float | None) -> Species | None:
    """By the coil's name, the kind of scanner or the subject's weight. A phantom has one too."""
    is_preclinical = header.vendor == "Bruker" and (header.frequency_mhz or 0) > _PRECLINICAL_MHZ
    if is_preclinical or re.search(_RODENT, str(coil), re.IGNORECASE):
        return "rodent"
    is_human = header.vendor in _CLINICAL_VENDORS and (weight_kg or 0) >= _LIGHTEST_HUMAN_KG
    return "human" if is_human else None


def with_header(scan: Scan, **fields: Any) -> Scan:
    """The scan, and the water in its file, with those fields of `Header` that are not None."""
    stated = {key: value for key, value in fields.items() if value is not None}
    water = scan.water and with_header(scan.water, **stated)
    return replace(scan, header=replace(scan.header, **stated), water=water)


def with_partial_echo_times(scan: Scan, stated_ms: Sequence[float | None]) -> Scan:
    """The scan with its TE1, TE2 and TE3, if they suit its sequence and add up to its TE."""
    parts_ms = tuple(part for part in stated_ms if part and part > 0)
    if abs(sum(parts_ms) - (scan.header.te_ms or 0)) > _TE_TOLERANCE_MS:
        return scan
    kind = (scan.header.sequence, len(parts_ms))
    return with_header(
        scan,
        te1_ms=parts_ms[0] if kind == ("press", 2) else None,
        echo_times_ms=parts_ms if kind == ("slaser", 3) else None,
    )


def stated_number(path: Path, fields: Mapping[str, str], *keys: str) -> float | None:
    """The number under the first of `keys` that has a value."""
    for key in keys:
        if fields.get(key):
            try:
                return parse_number(fields[key])
            except ValueError:
                raise InputError(f"{key} in {path} is not a number; correct it") from None
    return None


def stated_count(path: Path, fields: Mapping[str, str], key: str, default: int = 0) -> int:
    count = stated_number(path, fields, key)
    if count is None and default:
        return default
    if count is None or count < 1 or not count.is_integer():
        raise InputError(f"{path} has no valid {key}; it is cut off or damaged, so export it again")
    return int(count)


def count_or_none(value: object) -> int | None:
    """An optional count, such as that of averages."""
    number = number_or_none(value)
    return int(number) if number and number >= 1 else None


def is_proton(nucleus: object) -> bool:
    return str(nucleus).strip().upper() in ("1H", "H1", "H", "PROTON")


def require_proton(path: Path, nucleus: object) -> None:
    if not is_proton(nucleus):
        name = str(nucleus).strip().upper()
        shown = name if re.fullmatch(r"\d{1,3}[A-Z]{1,2}|[A-Z]{1,2}\d{1,3}", name) else "non-proton"
        raise InputError(f"{path} holds {shown} data; only proton (1H) spectra can be used")


def require_size(path: Path, shape: Sequence[int]) -> None:
    """To be called before memory is taken on a header's word."""
    shape = [int(size) for size in shape]
    if min(shape) < 1 or math.prod(shape) > _MAX_SAMPLES:
        raise InputError(
            f"{path} claims {' x '.join(map(str, shape))} samples, but 1 to {_MAX_SAMPLES:,} can "
            "be read; if the file is not damaged, split it or combine its coils first"
        )


def checked_scan(
    path: Path,
    fids: np.ndarray,
    header: Header,
    format: str,
    shape: tuple[int, ...] | None = None,
    affine: np.ndarray | None = None,
    notes: Sequence[str] = (),
) -> Scan:
    """A scan of `fids`, [spectrum, time] or with all four axes, less impossible header values."""
    if fids.ndim == 2:
        fids = fids[:, None, None]
    count, points = len(fids), fids.shape[-1]
    if not _POINTS[0] <= points <= _POINTS[1]:
        raise InputError(
            f"{path} has FIDs of {points} points, but {_POINTS[0]} to {_POINTS[1]:,} are needed; "
            "check that it is a whole spectroscopy file"
        )
    stated, (header, impossible) = header, possible_part(header)
    lost_flip = (stated.flip_deg or 0) > 0 and header.flip_deg is None
    doubts = (f"Its flip angle, {stated.flip_deg} degrees, is impossible.",) * lost_flip
    with np.errstate(over="ignore", invalid="ignore"):
        tensor = torch.from_numpy(np.require(fids, np.complex64, ["C", "W", "E"]))
    shape = shape or ((1, 1, 1) if count == 1 else (1, 1, 1, count))
    return Scan(tensor, header, format, shape, affine, (*notes, *impossible), doubts=doubts)


def possible_part(header: Header) -> tuple[Header, list[str]]:
    """`header` less its impossible values, and a sentence on each that the user must give."""
    notes = []
    for field, (low, high, what) in _RANGES.items():
        value = getattr(header, field)
        if value is None or low <= value <= high:
            continue
        if field == "te_ms" and header.sequence == "fid" and 0 <= value < low:
            continue
        header = replace(header, **{field: None})
        # Zero and negative values are how most formats say "unknown".
        if what and value > 0:
            notes.append(
                f"The header's {what.format(value)} is impossible, so {option(field)} must give it."
            )
    return header, notes
