"""NIfTI-MRS (Clarke et al., Magn Reson Med 2022;88:2358), which holds the conjugate of our FID."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.headers import (
    checked_scan,
    editing_notes,
    require_proton,
    require_size,
    sequence_named,
    species_of,
    vendor_named,
)
from mrsbench.io.nifti_container import affine_mm, created, is_usable, opened, place, read_samples
from mrsbench.io.scan import Header, Scan, from_echo
from mrsbench.io.text import decode, number_or_none
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import REFERENCE_PPM, offset_hz
from mrsbench.physics.signal import voigt

if TYPE_CHECKING:
    from nibabel import Nifti1Header

_MRS_EXTENSION = 44
# The standard's size for a voxel that has no place.
_UNLOCALISED_MM = 10000.0
_DEFAULT_TAGS = {5: "DIM_COIL", 6: "DIM_DYN", 7: "DIM_INDIRECT_0"}
_REFUSED_TAGS = {
    "DIM_EDIT": "edited spectra, which are not supported; save the edit-off condition alone",
    "DIM_ISIS": "ISIS sub-spectra; combine them first",
    "DIM_METCYCLE": "metabolite-cycled sub-spectra; combine them first",
}
_AVERAGE_TAGS = ("DIM_DYN", "DIM_PHASE_CYCLE")
_FURTHEST_CENTRE_PPM = 20
_CACHE_BYTES = 2**23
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
        affine = affine_mm(header) if header["sform_code"] or header["qform_code"] else None
    dwell_s = float(header["pixdim"][4]) * _SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 1)
    return arrange(path, np.conjugate(data, out=data), dwell_s, metadata, affine, "NIfTI-MRS")


def arrange(
    path: Path,
    data: np.ndarray,
    dwell_s: float,
    metadata: Mapping[str, Any],
    affine: np.ndarray | None,
    format: str,
    early_points: float = 0.0,
) -> Scan:
    """A scan from `data` in our convention but with NIfTI-MRS's axes and header extension.

    `early_points` precede the top of the echo, by the word of a vendor's header, and are dropped.
    """
    require_proton(path, _first(metadata.get("ResonantNucleus", "1H")))
    if isinstance(k_space := metadata.get("kSpace"), list) and any(k_space):
        raise InputError(f"{path} holds k-space data; reconstruct its voxels first")
    tags, notes = _dimension_tags(path, data.shape, metadata)
    coils = [axis for axis, tag in tags.items() if tag == "DIM_COIL"]
    # The steps of a phase cycle come last, and so follow one another.
    averages = [axis for wanted in _AVERAGE_TAGS for axis, tag in tags.items() if tag == wanted]
    others = [axis for axis in tags if axis not in coils + averages]
    groups = [[0, 1, 2, *others], averages, coils, [3]]
    sizes = [[data.shape[axis] for axis in group] for group in groups]
    order = [axis for group in groups for axis in group]
    fids = _in_c_order(np.moveaxis(data, order, range(len(order)))).reshape(
        [*map(math.prod, sizes)]
    )
    metadata = {**metadata, **_constants(metadata)}
    header = _header(metadata, dwell_s)
    notes += editing_notes(metadata.get("SequenceName"), metadata.get("ProtocolName"))
    if affine is not None and not is_usable(affine):
        affine = None
        notes.append("The header's position is impossible, so maps are not in scanner space.")
    scan = checked_scan(path, fids, header, format, tuple(sizes[0]), affine, notes)
    start_s = _number(metadata, "AcquisitionStartTime") or 0.0
    if early_points := early_points or max(-start_s * (scan.header.bandwidth_hz or 0), 0):
        if early_points > scan.fids.shape[-1] / 2:
            raise InputError(f"{path} states that its echo comes late in the FID; it is damaged")
        scan = replace(scan, fids=from_echo(scan.fids, round(early_points, 3)))
    return _recentred(path, scan, metadata)


def _in_c_order(data: np.ndarray) -> np.ndarray:
    """A file holds a volume [x, y, z, ...] time point by time point, with x running fastest.

    One row of voxels fits in the processor's cache, where it is transposed six times as fast.
    """
    if data.flags.c_contiguous or data.shape[0] == 1:
        return data
    ordered = np.empty(data.shape, data.dtype)
    for y, z in np.ndindex(data.shape[1:3]):
        row = data[:, y, z]
        ordered[:, y, z] = row.copy("K") if row.nbytes <= _CACHE_BYTES else row
    return ordered


def write_nifti_mrs(
    path: Path,
    chunks: Iterable[Tensor],
    count: int,
    acquisition: Acquisition,
    shape: Sequence[int] | None = None,
    affine: np.ndarray | None = None,
) -> None:
    """Write `count` FIDs, in chunks [n, time], to a .nii or .nii.gz file.

    `shape` and `affine` are as in `Scan`, and the FIDs run in C order over `shape`. Without one
    they are separate spectra, and are streamed. A volume is held in memory once, since the file
    has it time point by time point.
    """
    from nibabel.volumeutils import array_to_file

    shape = tuple(shape or (1, 1, 1, count))
    if not 3 <= len(shape) <= 6 or math.prod(shape) != count:
        raise ValueError(f"{count} FIDs do not fill the shape {shape}")
    stored = _stored(chunks, count, acquisition.points)
    with created(path, _new_header(shape, acquisition, affine)) as file:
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


def _new_header(
    shape: tuple[int, ...], acquisition: Acquisition, affine: np.ndarray | None
) -> "Nifti1Header":
    import nibabel

    metadata = {
        "SpectrometerFrequency": [float(acquisition.frequency_mhz)],
        "ResonantNucleus": ["1H"],
        "SpectralWidth": float(acquisition.bandwidth_hz),
        "EchoTime": acquisition.te_ms / 1000,
        "SequenceName": acquisition.sequence,
        "ConversionMethod": "mrsbench",
    }
    if acquisition.tm_ms is not None:
        metadata["MixingTime"] = acquisition.tm_ms / 1000
    for extra in range(len(shape) - 3):
        metadata[f"dim_{5 + extra}"] = f"DIM_USER_{extra}"
        metadata[f"dim_{5 + extra}_info"] = "separate spectra"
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


def _metadata(path: Path, header: "Nifti1Header") -> dict[str, Any]:
    for extension in header.extensions:
        if extension.get_code() == _MRS_EXTENSION:
            try:
                metadata = json.loads(decode(extension.content).rstrip("\0"))
            except (ValueError, RecursionError):
                metadata = None
            if not isinstance(metadata, dict):
                raise InputError(f"{path} has a damaged header extension; convert it again")
            return metadata
    raise InputError(
        f"{path} is a NIfTI image without a NIfTI-MRS header; convert the scan with spec2nii"
    )


def _dimension_tags(
    path: Path, shape: tuple[int, ...], metadata: Mapping[str, Any]
) -> tuple[dict[int, str], list[str]]:
    """The tag of each axis after time that is longer than one."""
    tags, notes = {}, []
    for axis, size in enumerate(shape):
        if axis < 4 or size == 1:
            continue
        tag = str(metadata.get(f"dim_{axis + 1}") or "").upper()
        if not tag:
            tag = _DEFAULT_TAGS[axis + 1]
            notes.append(f"Dimension {axis + 1} has no tag, so the default, {tag}, is assumed.")
        varied = [key for key, values in _along(metadata, axis).items() if _varies(values)]
        if refusal := _REFUSED_TAGS.get("DIM_EDIT" if "EditCondition" in varied else tag):
            raise InputError(f"{path} holds {refusal}")
        if "EchoTime" in varied:
            raise InputError(f"{path} holds several echo times; save each as a file of its own")
        tags[axis] = tag
    return tags, notes


def _along(metadata: Mapping[str, Any], axis: int) -> dict[str, Any]:
    """The keys that have a value for each index of an axis: a list, or a start and increment."""
    keys = metadata.get(f"dim_{axis + 1}_header")
    return keys if isinstance(keys, dict) else {}


def _varies(values: object) -> bool:
    if isinstance(values, dict):
        return bool(values.get("increment"))
    return isinstance(values, list) and any(value != values[0] for value in values)


def _constants(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """What is the same all along an axis. Splitting a series of echo times leaves the TE here."""
    return {
        key: values.get("start") if isinstance(values, dict) else values
        for axis in (4, 5, 6)
        for key, values in _along(metadata, axis).items()
        if values and not _varies(values)
    }


def _header(metadata: Mapping[str, Any], dwell_s: float) -> Header:
    suppressed = metadata.get("WaterSuppressed")
    header = Header(
        frequency_mhz=_number(metadata, "SpectrometerFrequency"),
        bandwidth_hz=1 / dwell_s if dwell_s > 0 else _number(metadata, "SpectralWidth"),
        sequence=sequence_named(metadata.get("SequenceName"), metadata.get("ProtocolName")),
        te_ms=_number(metadata, "EchoTime", 1000),
        tm_ms=_number(metadata, "MixingTime", 1000),
        tr_ms=_number(metadata, "RepetitionTime", 1000),
        vendor=vendor_named(metadata.get("Manufacturer")),
        water_suppressed=suppressed if isinstance(suppressed, bool) else None,
    )
    start_ms = _number(metadata, "AcquisitionStartTime", 1000) or 0.0
    if header.sequence == "fid" and start_ms > 0:
        header = replace(header, acquisition_delay_ms=max(header.te_ms or 0, 0) + start_ms)
    species = species_of(header, metadata.get("RxCoil"), _number(metadata, "PatientWeight"))
    return replace(header, species=species)


def _recentred(path: Path, scan: Scan, metadata: Mapping[str, Any]) -> Scan:
    """Move a spectrum whose header puts another chemical shift at zero frequency."""
    stated_ppm = _number(metadata, "SpecFreqChemShift")
    centre_ppm = REFERENCE_PPM if stated_ppm is None else stated_ppm
    centre_ppm += _number(metadata, "RxOffset") or 0.0
    if centre_ppm == REFERENCE_PPM:
        return scan
    frequency_mhz, bandwidth_hz = scan.header.frequency_mhz, scan.header.bandwidth_hz
    if not (frequency_mhz and bandwidth_hz and abs(centre_ppm) < _FURTHEST_CENTRE_PPM):
        raise InputError(
            f"{path} is centred at {centre_ppm:g} ppm, and cannot be moved to {REFERENCE_PPM}; "
            "correct its SpecFreqChemShift, RxOffset, SpectrometerFrequency or dwell time"
        )
    time_s = torch.arange(scan.fids.shape[-1], dtype=torch.float64) / bandwidth_hz
    scan.fids.mul_(voigt(time_s, offset_hz(centre_ppm, frequency_mhz)).to(scan.fids))
    note = f"The header centres the spectrum at {centre_ppm:g} ppm, which was allowed for."
    return replace(scan, notes=(*scan.notes, note))


def _number(metadata: Mapping[str, Any], key: str, factor: float = 1.0) -> float | None:
    number = number_or_none(_first(metadata.get(key)))
    # Rounded, so that 0.035 s is 35 ms and not a hair more.
    return None if number is None else round(factor * number, 9)


def _first(value: object) -> object:
    return value[0] if isinstance(value, list) and value else value
