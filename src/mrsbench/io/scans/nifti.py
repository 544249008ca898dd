"""NIfTI-MRS (Clarke et al., Magn Reson Med 2022;88:2358), which holds the conjugate of our FID."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.headers import is_proton, require_size
from mrsbench.io.nifti_container import affine_mm, created, opened, place, read_samples
from mrsbench.io.scan import Header, Scan
from mrsbench.io.scans.nifti_axes import arrange
from mrsbench.io.scans.nifti_header import (
    Metadata,
    along,
    first,
    header_of,
    metadata_of,
    number,
    unwrapped,
    varies,
)
from mrsbench.io.sidecar import acquisition_keys
from mrsbench.io.text import decode
from mrsbench.physics.acquisition import Acquisition

if TYPE_CHECKING:
    from nibabel import Nifti1Header

_MRS_EXTENSION = 44
# The standard's size for a voxel that has no place.
_UNLOCALISED_MM = 10000.0
# A sidecar may say more or less of these than the header does.
_HARMLESS = ("edit_off", "species", "scanner", "averages")
# By the code in bits 4 to 6 of xyzt_units: milliseconds and microseconds.
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}


def read_nifti(path: Path) -> Scan:
    with opened(path) as (header, file):
        metadata = _metadata(path, header)
        shape = header.get_data_shape()
        if header.get_data_dtype().kind != "c" or not 4 <= len(shape) <= 7:
            raise InputError(f"{path} does not hold complex FIDs on its fourth axis")
        require_size(path, shape)
        data = read_samples(header, file, np.complex64)
        affine = voxel_affine(header)
    dwell_s = float(header["pixdim"][4]) * _SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 1)
    stated, from_sidecar, doubts = _with_sidecars(path, metadata)
    scan = arrange(path, np.conjugate(data, out=data), dwell_s, stated, affine, "NIfTI-MRS")
    return replace(scan, from_sidecar=from_sidecar, doubts=(*scan.doubts, *doubts))


def voxel_affine(header: Nifti1Header) -> np.ndarray | None:
    """The standard keeps a voxel's place in the qform. The sform may be of a template's space."""
    if header["qform_code"] and not np.allclose(header.get_qform(), header.get_sform(), atol=1e-3):
        header = header.copy()
        header["sform_code"] = 0
    return affine_mm(header) if header["sform_code"] or header["qform_code"] else None


def _metadata(path: Path, header: Nifti1Header) -> dict[str, Any]:
    for extension in header.extensions:
        if extension.get_code() == _MRS_EXTENSION:
            try:
                metadata = json.loads(decode(extension.content).rstrip("\0"))
            except ValueError, RecursionError:
                metadata = None
            if not isinstance(metadata, dict):
                raise InputError(f"{path} has a damaged header extension; convert it again")
            return metadata
    raise InputError(
        f"{path} is a NIfTI image without a NIfTI-MRS header; convert the scan with spec2nii"
    )


def _with_sidecars(path: Path, metadata: Metadata) -> tuple[Metadata, frozenset[str], list[str]]:
    """The keys with the sidecars' own, the fields of `Header` that those change, and doubts."""
    try:
        stated = acquisition_keys(path)
    except InputError as error:
        return metadata, frozenset(), [f"A sidecar was passed over: {error}."]
    doubts = []
    if not is_proton(first(stated.pop("ResonantNucleus", None)) or "1H"):
        doubts.append("Its sidecar names another nucleus than its header's 1H.")
    theirs_mhz, ours_mhz = (number(keys, "SpectrometerFrequency") for keys in (stated, metadata))
    stated.pop("SpectrometerFrequency", None)
    if theirs_mhz and ours_mhz and _differ(ours_mhz, theirs_mhz):
        doubts.append(f"Its sidecar states {theirs_mhz:g} MHz, and its header {ours_mhz:g} MHz.")
    for key, values in list(stated.items()):
        if isinstance(values, list) and varies(values) and key != "EditCondition":
            del stated[key]
            if not any(key in along(metadata, axis, 1) for axis in (4, 5, 6)):
                doubts.append(f"Its sidecar has several values of {key}, and not their rows.")
    ours, both = (vars(header_of(each)) for each in (metadata, {**metadata, **stated}))
    changed = [field for field in ours if _differ(ours[field], both[field])]
    if conflicts := [f for f in changed if ours[f] and f not in _HARMLESS]:
        doubts.append(f"Its sidecar contradicts its header, and wins: {', '.join(conflicts)}.")
    return {**metadata, **stated}, frozenset(changed), doubts


def _differ(ours: object, theirs: object) -> bool:
    if isinstance(ours, float) and isinstance(theirs, float):
        return not math.isclose(ours, theirs, rel_tol=0.01)
    return ours != theirs


def write_nifti_mrs(
    path: Path,
    chunks: Iterable[Tensor],
    count: int,
    acquisition: Acquisition,
    shape: Sequence[int] | None = None,
    affine: np.ndarray | None = None,
    headers: Sequence[Header] = (),
    history: Sequence[Metadata] = (),
) -> None:
    """Write `count` FIDs, in chunks [n, time], to a .nii or .nii.gz file.

    `shape` and `affine` are as in `Scan`, and the FIDs run in C order over `shape`. Without one
    they are separate spectra, and are streamed. A volume is held in memory once, since the file
    has it time point by time point. `headers` are those of the conditions, if more is known of them
    than `acquisition` tells, and `history` has the entries of the key `ProcessingApplied`.
    """
    from nibabel.volumeutils import array_to_file

    shape = tuple(shape or (1, 1, 1, count))
    if not 3 <= len(shape) <= 6 or math.prod(shape) != count:
        raise ValueError(f"{count} FIDs do not fill the shape {shape}")
    stored = _stored(chunks, count, acquisition.points)
    with created(path, _new_header(shape, acquisition, affine, headers, history)) as file:
        if shape[:3] == (1, 1, 1) and len(shape) <= 4:
            for _, chunk in stored:
                file.write(chunk.tobytes())
            return
        fids = np.empty((count, acquisition.points), np.complex64)
        for start, chunk in stored:
            fids[start : start + len(chunk)] = chunk
        array_to_file(np.moveaxis(fids.reshape(*shape, -1), -1, 3), file, offset=file.tell())


def _stored(chunks: Iterable[Tensor], count: int, points: int) -> Iterator[tuple[int, np.ndarray]]:
    """Each chunk as the file holds it, with the index of its first FID."""
    start = 0
    for chunk in chunks:
        if chunk.shape[1:] != (points,) or start + len(chunk) > count:
            raise ValueError(f"expected {count} FIDs in chunks [n, {points}], not {chunk.shape}")
        yield start, chunk.numpy(force=True).conj().astype(np.complex64, copy=False)
        start += len(chunk)
    if start != count:
        raise ValueError(f"expected {count} FIDs, but the chunks held {start}")


def _varying(keys: Sequence[Metadata]) -> dict[str, Any]:
    """The header of an axis, from the keys at each of its indices."""
    stated = {key: value for own in keys for key, value in own.items()}
    lists = {key: [unwrapped(own.get(key, 0)) for own in keys] for key in stated}
    return {
        key: stated[key] | {"Value": values} if isinstance(stated[key], dict) else values
        for key, values in lists.items()
        if varies(values)
    }


def _new_header(
    shape: tuple[int, ...],
    acquisition: Acquisition,
    affine: np.ndarray | None,
    headers: Sequence[Header],
    history: Sequence[Metadata],
) -> Nifti1Header:
    import nibabel

    metadata: dict[str, Any] = {
        "SpectrometerFrequency": [float(acquisition.frequency_mhz)],
        "ResonantNucleus": ["1H"],
        "SpectralWidth": float(acquisition.bandwidth_hz),
        "ConversionMethod": "mrsbench",
    }
    own = Header(sequence=acquisition.sequence, te_ms=acquisition.te_ms, tm_ms=acquisition.tm_ms)
    keys = [metadata_of(each) for each in headers or [own]]
    metadata |= keys[0]
    if history:
        metadata["ProcessingApplied"] = list(history)
    for extra, size in enumerate(shape[3:]):
        metadata[f"dim_{5 + extra}"] = f"DIM_USER_{extra}"
        metadata[f"dim_{5 + extra}_info"] = "separate spectra"
        if varying := _varying(keys[:: math.prod(shape[4 + extra :])][:size]):
            metadata[f"dim_{5 + extra}_header"] = varying
    header = nibabel.Nifti2Header()
    header.set_data_shape((*shape[:3], acquisition.points, *shape[3:]))
    header.set_data_dtype(np.complex64)
    if affine is None:
        header["pixdim"][1:4] = _UNLOCALISED_MM
    else:
        place(header, affine)
    header["pixdim"][4] = acquisition.dwell_s
    header.set_xyzt_units("mm", "sec")
    header["intent_name"] = b"mrs_v0_9"
    content = json.dumps(metadata).encode()
    # Padded here with spaces, since not every JSON parser takes nibabel's zeros.
    content += b" " * (-(len(content) + 8) % 16)
    header.extensions.append(nibabel.nifti1.Nifti1Extension(_MRS_EXTENSION, content))
    return header
