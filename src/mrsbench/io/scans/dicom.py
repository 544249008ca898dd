"""Spectroscopy DICOM of Siemens, Philips and United Imaging: one file, or a folder of a series."""

from importlib import import_module
from pathlib import Path
from typing import Any

from mrsbench.errors import InputError
from mrsbench.io.headers import vendor_named
from mrsbench.io.scan import Scan
from mrsbench.io.scans.conversion import converting, scan_with_water

# The standard's class, and the older private ones of Siemens and Philips.
_SPECTROSCOPY_CLASSES = (
    "1.2.840.10008.5.1.4.1.1.4.2",
    "1.3.12.2.1107.5.9.1",
    "1.3.46.670589.11.0.0.12.1",
)
_UNDEFINED_LENGTH = 0xFFFFFFFF
_CONVERTERS = {
    "Siemens": "spec2nii.Siemens.dicomfunctions",
    "Philips": "spec2nii.Philips.philips_dcm",
    "United Imaging": "spec2nii.uih",
}


def read_dicom(path: Path) -> Scan:
    """The files of a series are its averages."""
    files = [file for file in sorted(path.glob("[!.]*")) if _holds_spectra(file)] or [path]
    if spectroscopy_series(files[0]) is None:
        raise InputError(f"{path} is a DICOM image or report, not a spectrum")
    with converting(path, "DICOM"):
        vendor = vendor_named(_identity(files[0]).get("Manufacturer"))
        if vendor not in _CONVERTERS:
            raise InputError(f"{path} is not from {', '.join(_CONVERTERS)}; give it as NIfTI-MRS")
        convert = import_module(_CONVERTERS[vendor]).multi_file_dicom
        for file in files:
            _require_whole(file)
        # United Imaging's converter tags the dimensions of a single file itself.
        tag = None if vendor == "United Imaging" and len(files) == 1 else "DIM_DYN"
        images, names = convert(files, "scan", tag, False)
        return scan_with_water(path, images, names, f"{vendor} DICOM")


def spectroscopy_series(path: Path) -> str | None:
    """What tells a file's series from others, or None if it holds no spectra."""
    with converting(path, "DICOM"):
        identity = _identity(path)
        if identity.SOPClassUID not in _SPECTROSCOPY_CLASSES:
            return None
        return f"{identity.get('SeriesInstanceUID')} {identity.get('SeriesNumber')}"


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
