"""Varian and Agilent folders.

Of spec2nii, only the reader of `fid` is used. Its converter takes a pulse width for TE, and fails
on the voxel position of PRESS and STEAM and on a comment that is not UTF-8.
"""

import re
import struct
from pathlib import Path

from mrsbench.errors import InputError
from mrsbench.io.headers import require_size, stated_number
from mrsbench.io.scan import Scan
from mrsbench.io.scans.conversion import converting
from mrsbench.io.scans.nifti import arrange
from mrsbench.io.text import read_bytes, read_text

# A name with its ten attributes, and below it a count of values and the values.
_PARAMETER = re.compile(r"^(\w+)(?: +\S+){10} *\n\d+ +(.*)$", re.MULTILINE)
# Blocks, traces a block, numbers a trace, bytes a number and, last, headers a block.
_FILE_HEADER = struct.Struct(">4l12xl")
_BLOCK_HEADER_BYTES = 28


def read_varian(path: Path) -> Scan:
    folder = path if path.is_dir() else path.parent
    procpar = folder / "procpar"
    values = {
        name: text.replace('"', " ").split()
        for name, text in _PARAMETER.findall(read_text(procpar))
    }
    first = {name: words[0] for name, words in values.items() if words}
    if "tn" not in first:
        raise InputError(f"{procpar} names no nucleus (tn); it is cut off or damaged")
    if any((stated_number(procpar, first, key) or 0) > 1 for key in ("nv", "nv2", "nv3")):
        raise InputError(f"{path} holds k-space data; reconstruct its voxels first")
    _require_whole(folder / "fid")
    with converting(path, "Varian"):
        from spec2nii.varian import read_fid

        _, traces = read_fid(str(folder / "fid"), as_2d=True)
        # Receivers alternate from trace to trace.
        coils = max(first.get("rcvrs", "y").count("y"), 1)
        data = traces.conj().reshape(1, 1, 1, -1, coils, traces.shape[-1]).swapaxes(3, 5)
    metadata = {
        "SpectrometerFrequency": first.get("sfrq"),
        "SpectralWidth": first.get("sw"),
        "ResonantNucleus": first["tn"],
        "SequenceName": first.get("seqfil"),
        "MixingTime": first.get("tm"),
        "RepetitionTime": first.get("tr"),
        "Manufacturer": "Varian",
        "dim_5": "DIM_COIL",
        "dim_6": "DIM_DYN",
        "dim_6_header": {"EchoTime": values.get("te")},
    }
    return arrange(path, data, 0.0, metadata, None, "Varian")


def _require_whole(fid: Path) -> None:
    start = read_bytes(fid, _FILE_HEADER.size).ljust(_FILE_HEADER.size, b"\0")
    blocks, traces, numbers, width, headers = _FILE_HEADER.unpack(start)
    block_bytes = headers * _BLOCK_HEADER_BYTES + traces * numbers * width
    if fid.stat().st_size != _FILE_HEADER.size + blocks * block_bytes:
        raise InputError(f"{fid} is not of the size that it states; it is cut off or damaged")
    require_size(fid, (blocks, traces, numbers // 2))
