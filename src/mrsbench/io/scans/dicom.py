"""Spectroscopy DICOM of Siemens, Philips and United Imaging: one file, or a folder of a series."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mrsbench.errors import InputError
from mrsbench.io.headers import vendor_named
from mrsbench.io.scan import Scan
from mrsbench.io.scans.conversion import converting, scan_with_water
from mrsbench.io.scans.philips_dicom import read_philips_dicom
from mrsbench.io.scans.siemens_dicom import read_siemens_dicom

# The standard's class, and the older private ones of Siemens and Philips.
_SPECTROSCOPY_CLASSES = (
    "1.2.840.10008.5.1.4.1.1.4.2",
    "1.3.12.2.1107.5.9.1",
    "1.3.46.670589.11.0.0.12.1",
)
_UNDEFINED_LENGTH = 0xFFFFFFFF


def read_dicom(path: Path) -> Scan:
    """The files of a series are its averages."""
    files = [file for file in sorted(path.glob("[!.]*")) if _holds_spectra(file)] or [path]
    if spectroscopy_series(files[0]) is None:
        raise InputError(f"{path} is a DICOM image or report, not a spectrum")
    with converting(path, "DICOM"):
        vendor = vendor_named(_identity(files[0]).get("Manufacturer"))
        readers = {
            "Siemens": read_siemens_dicom,
            "Philips": read_philips_dicom,
            "United Imaging": _read_united_imaging,
        }
        if vendor not in readers:
            raise InputError(
                f"{path} is not from {', '.join(readers)}, whose DICOM can be read; give it as "
                "NIfTI-MRS, as the scanner's raw file, or as LCModel RAW"
            )
        for file in files:
            _require_whole(file)
        return readers[vendor](path, files)


def spectroscopy_series(path: Path) -> str | None:
    """What tells a file's series from others, or None if it holds no spectra."""
    with converting(path, "DICOM"):
        identity = _identity(path)
        if identity.SOPClassUID not in _SPECTROSCOPY_CLASSES:
            return None
        return f"{identity.get('SeriesInstanceUID')} {identity.get('SeriesNumber')}"


def _read_united_imaging(path: Path, files: Sequence[Path]) -> Scan:
    from spec2nii.uih import multi_file_dicom

    # The converter tags the dimensions of a single file itself.
    images, names = multi_file_dicom(files, "scan", "DIM_DYN" if len(files) > 1 else None, False)
    return scan_with_water(path, images, names, "United Imaging DICOM")


def _holds_spectra(path: Path) -> bool:
    try:
        return spectroscopy_series(path) is not None
    except InputError:
        return False


def _require_whole(path: Path) -> None:
    """pydicom returns what is left of a cut element, which would pass for a shorter FID."""
    from pydicom import dcmread

    dataset, size = dcmread(path, defer_size=1024), path.stat().st_size
    for tag in dataset.keys():  # noqa: SIM118 (iterating a data set loads each value)
        raw: Any = dataset.get_item(tag, keep_deferred=True)
        if raw.is_raw and raw.length != _UNDEFINED_LENGTH and raw.value_tell + raw.length > size:
            raise InputError(f"{path} is cut off; copy or export it again")


def _identity(path: Path) -> Any:
    from pydicom import dcmread

    tags = ["SOPClassUID", "Manufacturer", "SeriesInstanceUID", "SeriesNumber"]
    return dcmread(path, stop_before_pixels=True, specific_tags=[*tags])
