"""Which files and folders are scans, and of which format."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from mrsbench.errors import InputError
from mrsbench.io.text import decode, read_bytes

Format = Literal[
    "nifti", "rda", "twix", "dicom", "sdat", "data_list", "ge", "bruker", "varian", "raw", "jmrui"
]

_BY_SUFFIX: dict[str, Format] = {
    ".nii": "nifti",
    ".rda": "rda",
    ".dat": "twix",
    ".dcm": "dicom",
    ".ima": "dicom",
    ".sdat": "sdat",
    ".spar": "sdat",
    ".data": "data_list",
    ".list": "data_list",
    ".7": "ge",
    ".raw": "raw",
    ".h2o": "raw",
}
_DATA_OF_HEADER = {".spar": ".sdat", ".list": ".data"}
_BRUKER_FILES = ("fid", "ser", "rawdata.job0", "fid_proc.64")
_SNIFFED_BYTES = 8192


def find_scans(paths: Sequence[Path]) -> list[Path]:
    """The scans among `paths`, in their order, with each folder replaced by the scans in it.

    A file that is named is never dropped, so that `read_scan` can say what is wrong with it; only
    the second half of a pair is. A folder without a scan stays too.
    """
    found: dict[Path, Path] = {}
    scans = []
    for path in paths:
        for scan in (path.is_dir() and list(_scans_in(path))) or [path]:
            data = partner(scan, _DATA_OF_HEADER.get(scan.suffix.lower(), scan.suffix)) or scan
            if found.setdefault(data, scan) == scan:
                scans.append(scan)
    return scans


def companion_water(path: Path) -> Path | None:
    """The .H2O file beside a .RAW file of the same stem."""
    return partner(path, ".h2o") if path.suffix.lower() == ".raw" else None


def partner(path: Path, suffix: str) -> Path | None:
    """The file beside `path` with the same stem and this suffix, in whichever letter case."""
    if path.suffix.lower() == suffix.lower():
        return path
    cases = (suffix.upper(), suffix.lower(), suffix.title())
    for case in cases if path.suffix.isupper() else reversed(cases):
        if path.with_suffix(case).is_file():
            return path.with_suffix(case)
    wanted = (path.stem + suffix).lower()
    beside = entries(path.parent) if path.parent.is_dir() else []
    return next((other for other in beside if other.name.lower() == wanted), None)


def format_of(path: Path) -> Format | None:
    """By content where a format marks itself, and otherwise by name."""
    if path.is_dir():
        return _folder_format(path)
    if path.name in (*_BRUKER_FILES, "method", "acqp", "procpar"):
        return _folder_format(path.parent)
    name = path.name.lower()
    by_name = "nifti" if name.endswith(".nii.gz") else _BY_SUFFIX.get(path.suffix.lower())
    start = read_bytes(path, _SNIFFED_BYTES)
    if by_name not in (None, "twix", "raw"):
        return by_name
    if start[128:132] == b"DICM":
        return "dicom"
    text = decode(start).lower()
    if "jmrui data textfile" in text or "pointsindataset" in text:
        return "jmrui"
    if "$nmid" in text or "&nmid" in text:
        return "raw"
    return by_name


def entries(folder: Path) -> list[Path]:
    """What a folder holds, sorted, without hidden files such as macOS's `._` copies."""
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror or error}") from error


def _folder_format(folder: Path) -> Format | None:
    if (folder / "procpar").is_file() and (folder / "fid").is_file():
        return "varian"
    if (folder / "method").is_file() and (folder / "acqp").is_file():
        return "bruker"
    return None


def _scans_in(folder: Path) -> Iterator[Path]:
    if format_of(folder):
        yield folder
        return
    for path in entries(folder):
        if path.suffix.lower() != ".h2o" and format_of(path):
            yield path
