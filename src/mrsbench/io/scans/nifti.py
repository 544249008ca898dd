"""NIfTI-MRS (Clarke et al., Magn Reson Med 2022;88:2358), which holds the conjugate of our FID."""

import gzip
import json
import math
import warnings
import zlib
from collections.abc import Iterable, Mapping
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.files import atomic_path
from mrsbench.io.headers import (
    checked_scan,
    editing_notes,
    require_proton,
    require_size,
    sequence_named,
    vendor_named,
)
from mrsbench.io.scan import Header, Scan
from mrsbench.io.text import decode, parse_number, read_bytes
from mrsbench.physics.acquisition import Acquisition

if TYPE_CHECKING:
    from nibabel import Nifti1Header

_MRS_EXTENSION = 44
_MAX_HEADER_BYTES = 64 * 2**20
_CHUNK_BYTES = 2**24
_DEFAULT_TAGS = {5: "DIM_COIL", 6: "DIM_DYN", 7: "DIM_INDIRECT_0"}
_REFUSED_TAGS = {
    "DIM_EDIT": "edited spectra, which are not supported; save the edit-off condition alone",
    "DIM_ISIS": "ISIS sub-spectra; combine them first",
    "DIM_METCYCLE": "metabolite-cycled sub-spectra; combine them first",
}
_AVERAGE_TAGS = ("DIM_DYN", "DIM_PHASE_CYCLE")
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}


def read_nifti(path: Path) -> Scan:
    from nibabel.spatialimages import HeaderDataError

    try:
        with _open(path) as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            header = _read_header(path, file)
            metadata = _metadata(path, header)
            data = _read_data(path, file, header)
            placed = header["sform_code"] or header["qform_code"]
            affine = header.get_best_affine() if placed else None
    except InputError:
        raise
    except (OSError, EOFError, zlib.error, HeaderDataError, ValueError, KeyError, OverflowError):
        raise InputError(f"{path} is cut off or damaged; copy or convert it again") from None
    dwell_s = float(header["pixdim"][4]) * _SECONDS_PER_UNIT.get(header["xyzt_units"] & 56, 1)
    return arrange(path, np.conjugate(data, out=data), dwell_s, metadata, affine, "NIfTI-MRS")


def is_image(path: Path) -> bool:
    """Whether a NIfTI file is sound but holds real numbers, as a mask or a map does."""
    try:
        with _open(path) as file:
            return _bare_header(path, file).get_data_dtype().kind != "c"
    except (OSError, EOFError, zlib.error, ValueError, KeyError):
        return False


def arrange(
    path: Path,
    data: np.ndarray,
    dwell_s: float,
    metadata: Mapping[str, Any],
    affine: np.ndarray | None,
    format: str,
) -> Scan:
    """A scan from `data` in our convention but with NIfTI-MRS's axes and header extension."""
    require_proton(path, _first(metadata.get("ResonantNucleus", "1H")))
    if isinstance(k_space := metadata.get("kSpace"), list) and any(k_space):
        raise InputError(f"{path} holds k-space data; reconstruct its voxels first")
    tags, notes = _dimension_tags(path, data.shape, metadata)
    coils = [axis for axis, tag in tags.items() if tag == "DIM_COIL"]
    averages = [axis for axis, tag in tags.items() if tag in _AVERAGE_TAGS]
    others = [axis for axis in tags if axis not in coils + averages]
    groups = [[0, 1, 2, *others], averages, coils, [3]]
    sizes = [[data.shape[axis] for axis in group] for group in groups]
    order = [axis for group in groups for axis in group]
    fids = np.moveaxis(data, order, range(len(order))).reshape([*map(math.prod, sizes)])
    header, more = _header(metadata, dwell_s)
    return checked_scan(path, fids, header, format, tuple(sizes[0]), affine, [*notes, *more])


def write_nifti_mrs(
    path: Path, chunks: Iterable[Tensor], count: int, acquisition: Acquisition
) -> None:
    """Stream `count` FIDs, in chunks [n, time], to a .nii or .nii.gz file as separate spectra."""
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} must end in .nii or .nii.gz")
    header = _new_header(count, acquisition)
    with atomic_path(path) as scratch, _create(scratch) as file:
        header.write_to(file)
        written = 0
        for chunk in chunks:
            if chunk.shape[1:] != (acquisition.points,):
                raise ValueError(f"expected chunks [n, {acquisition.points}], not {chunk.shape}")
            file.write(chunk.numpy(force=True).conj().astype(header.get_data_dtype()).tobytes())
            written += len(chunk)
        if written != count:
            raise ValueError(f"expected {count} FIDs, but the chunks held {written}")


def _open(path: Path) -> Any:
    return gzip.open(path) if read_bytes(path, 2) == b"\x1f\x8b" else path.open("rb")


def _create(path: Path) -> Any:
    # Noise hardly compresses, so a higher level only costs time.
    return (
        gzip.open(path, "wb", compresslevel=1) if path.suffix.lower() == ".gz" else path.open("wb")
    )


def _new_header(count: int, acquisition: Acquisition) -> "Nifti1Header":
    import nibabel

    metadata = {
        "SpectrometerFrequency": [float(acquisition.frequency_mhz)],
        "ResonantNucleus": ["1H"],
        "SpectralWidth": float(acquisition.bandwidth_hz),
        "EchoTime": acquisition.te_ms / 1000,
        "SequenceName": acquisition.sequence,
        "ConversionMethod": "mrsbench",
        "dim_5": "DIM_USER_0",
        "dim_5_info": "separate spectra",
    }
    if acquisition.tm_ms is not None:
        metadata["MixingTime"] = acquisition.tm_ms / 1000
    header = nibabel.Nifti2Header()
    header.set_data_shape((1, 1, 1, acquisition.points, count))
    header.set_data_dtype(np.complex64)
    # The standard's size for a voxel that has no place.
    unplaced = np.diag([10000.0, 10000.0, 10000.0, 1.0])
    header.set_qform(unplaced, code="aligned")
    header.set_sform(unplaced, code="aligned")
    header["pixdim"][4] = acquisition.dwell_s
    header.set_xyzt_units("mm", "sec")
    header["intent_name"] = b"mrs_v0_9"
    content = json.dumps(metadata).encode()
    header.extensions.append(nibabel.nifti1.Nifti1Extension(_MRS_EXTENSION, content))
    return header


def _bare_header(path: Path, file: Any) -> "Nifti1Header":
    import nibabel

    start = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti2Header, nibabel.Nifti1Header):
        if kind.may_contain_header(start):
            return kind(start[: kind.sizeof_hdr], check=False)
    raise InputError(f"{path} is not a NIfTI file, or is cut off")


def _read_header(path: Path, file: Any) -> "Nifti1Header":
    """The header with its extensions, read so that no size in it can claim much memory."""
    header = _bare_header(path, file)
    offset = int(header["vox_offset"])
    if not header.sizeof_hdr <= offset <= _MAX_HEADER_BYTES:
        raise ValueError("impossible offset")
    file.seek(0)
    return header.from_fileobj(BytesIO(file.read(offset)), check=False)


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


def _read_data(path: Path, file: Any, header: "Nifti1Header") -> np.ndarray:
    shape, dtype = header.get_data_shape(), header.get_data_dtype()
    if dtype.kind != "c" or len(shape) < 4:
        raise InputError(f"{path} does not hold complex FIDs on its fourth axis")
    require_size(path, shape)
    size = math.prod(shape) * dtype.itemsize
    # Memory grows only as data arrive, whatever the header claims.
    content = bytearray()
    while len(content) < size:
        if not (chunk := file.read(min(_CHUNK_BYTES, size - len(content)))):
            raise EOFError
        content += chunk
    file.read(1)  # Reaching the end makes gzip verify its checksum.
    data = np.frombuffer(content, dtype).reshape(shape, order="F")
    slope, _ = header.get_slope_inter()
    return data if slope in (None, 1) else data * slope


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
        varied = metadata.get(f"dim_{axis + 1}_header")
        varied = varied if isinstance(varied, dict) else {}
        if refusal := _REFUSED_TAGS.get("DIM_EDIT" if "EditCondition" in varied else tag):
            raise InputError(f"{path} holds {refusal}")
        if "EchoTime" in varied and _varies(varied["EchoTime"]):
            raise InputError(f"{path} holds several echo times; save each as a file of its own")
        tags[axis] = tag
    return tags, notes


def _varies(values: object) -> bool:
    if isinstance(values, dict):
        return bool(values.get("increment"))
    return isinstance(values, list) and any(value != values[0] for value in values)


def _header(metadata: Mapping[str, Any], dwell_s: float) -> tuple[Header, list[str]]:
    def number(key: str, factor: float = 1.0) -> float | None:
        try:
            # Rounded, so that 0.035 s is 35 ms and not a hair more.
            return round(factor * parse_number(str(_first(metadata.get(key)))), 9)
        except ValueError:
            return None

    names = [metadata.get("SequenceName"), metadata.get("ProtocolName")]
    notes = list(editing_notes(*names))
    te_ms = number("EchoTime", 1000)
    if te_ms is not None and te_ms > 2000:
        notes.append(f"The header's TE of {te_ms / 1000:g} s is impossible; give --te-ms.")
        te_ms = None
    header = Header(
        frequency_mhz=number("SpectrometerFrequency"),
        bandwidth_hz=1 / dwell_s if dwell_s > 0 else number("SpectralWidth"),
        sequence=sequence_named(*names),
        te_ms=te_ms,
        tm_ms=number("MixingTime", 1000),
        tr_ms=number("RepetitionTime", 1000),
        vendor=vendor_named(metadata.get("Manufacturer")),
    )
    return header, notes


def _first(value: object) -> object:
    return value[0] if isinstance(value, list) and value else value
