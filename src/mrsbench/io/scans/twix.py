"""Siemens raw data ("twix") of a single voxel."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from mrsbench.errors import InputError
from mrsbench.io.headers import require_size
from mrsbench.io.scan import Scan, from_echo
from mrsbench.io.scans.conversion import converting, scan_with_water
from mrsbench.io.scans.siemens import PRODUCT_SEQUENCES, protocol_metadata, with_protocol

_FORMAT = "Siemens twix"


def read_twix(path: Path) -> Scan:
    with converting(path, _FORMAT):
        from spec2nii.Siemens import twixfunctions as spec2nii

        twix = _measurement(path)
        # For these, spec2nii would return a grid of zeros.
        if spec2nii.id_sequence_type(twix.hdr) == "mrsi":
            raise InputError(
                f"{path} holds MRSI in k-space; give the scanner's DICOM or RDA export of it"
            )
        require_size(path, twix.image.fullSize)
        overrides = {"dims": (None,) * 3, "tags": (None,) * 3}
        images, names = spec2nii.process_twix(twix, "scan", "", "image", overrides, quiet=True)
        sequence, protocol = spec2nii.seq_name(twix.hdr), _protocol(twix)
        scan = scan_with_water(
            path, images, names, _FORMAT, **protocol_metadata(protocol, sequence)
        )
        scan = with_protocol(scan, protocol, sequence)
        early = _samples_before_echo(twix) if sequence in PRODUCT_SEQUENCES else 0
        return _from_echo(scan, early) if 0 < early < scan.fids.shape[-1] // 4 else scan


def _measurement(path: Path) -> Any:
    from mapvbvd import mapVBVD

    # mapVBVD only warns of a file that ends early, and goes on with the averages that it has.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        twix = mapVBVD(str(path), quiet=True)
    if any("read error" in str(warning.message) for warning in caught):
        raise InputError(f"{path} is cut off, or its scan was aborted; export it again")
    # Adjustment scans, if there are any, come before the measurement.
    return twix[-1] if isinstance(twix, list) else twix


def _protocol(twix: Any) -> dict[str, str]:
    """Spelled as in the file: mapVBVD splits `alTE[0]` into ("alTE", "0")."""
    return {
        re.sub(r"\.(\d+)", r"[\1]", ".".join(key)): str(value).strip('"').removesuffix(".0")
        for key, value in twix.hdr["Phoenix"].items()
        if isinstance(key, tuple)
    }


def _samples_before_echo(twix: Any) -> int:
    """Siemens's own sequences start sampling early. The count is where FID-A looks for it."""
    if re.search(r"syngo MR (E|XA)\d", twix.hdr["Dicom"]["SoftwareVersions"]):
        return int(twix.image.iceParam[0, 4])
    return int(twix.image.freeParam[0, 0])


def _from_echo(scan: Scan, early: int) -> Scan:
    return replace(
        scan,
        fids=from_echo(scan.fids, early),
        notes=(*scan.notes, f"The {early} samples before the top of the echo were dropped."),
        water=scan.water and _from_echo(scan.water, early),
    )
