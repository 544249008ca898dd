"""Raw data of Siemens (twix), GE, Bruker and Varian, through spec2nii."""

from argparse import Namespace
from pathlib import Path

from mrsbench.errors import InputError
from mrsbench.io.scan import Scan
from mrsbench.io.scans.conversion import converting, scan_of, scan_with_water
from mrsbench.io.scans.nifti import arrange
from mrsbench.io.text import read_text

# ParaVision's own combined FID comes first: raw channels are there only when it is not.
_BRUKER_VOXEL_FILES = {"fid": "FID", "pdata/1/fid_proc.64": "FID", "rawdata.job0": "RAWDATA"}
# A Bruker MRSI fid is in k-space.
_BRUKER_GRID_FILES = {"pdata/1/2dseq": "2DSEQ"}


def read_twix(path: Path) -> Scan:
    with converting(path, "Siemens twix"):
        from mapvbvd import mapVBVD
        from spec2nii.Siemens.twixfunctions import process_twix

        twix = mapVBVD(str(path), quiet=True)
        # Adjustment scans, if there are any, come before the measurement.
        twix = twix[-1] if isinstance(twix, list) else twix
        overrides = {"dims": (None,) * 3, "tags": (None,) * 3}
        images, names = process_twix(twix, "scan", path.name, "image", overrides, quiet=True)
        return scan_with_water(path, images, names, "Siemens twix")


def read_pfile(path: Path) -> Scan:
    with converting(path, "GE P-file"):
        from spec2nii.GE import ge_pfile

        images, names = ge_pfile.read_pfile(path, "scan")
        return scan_with_water(path, images, names, "GE P-file")


def read_bruker(path: Path) -> Scan:
    folder = path if path.is_dir() else path.parent
    dimensions = read_text(folder / "acqp").partition("##$ACQ_dim_desc=")[2].partition("##")[0]
    if "Spectroscopic" not in dimensions:
        raise InputError(f"{folder} is not a spectroscopy scan, by its acqp file")
    modes = _BRUKER_GRID_FILES if "Spatial" in dimensions else _BRUKER_VOXEL_FILES
    present = [name for name in modes if (folder / name).is_file()]
    if not present:
        raise InputError(f"{folder} has no data file ({', '.join(modes)}); copy the whole scan")
    name = path.name if path.name in present else present[0]
    options = Namespace(
        file=str(folder / name),
        mode=modes[name],
        query=[],
        fileout=None,
        dump_headers=False,
        zeropad=False,
        nospectrum=False,
    )
    with converting(path, "Bruker"):
        from spec2nii import bruker

        (image,), _ = bruker.read_bruker(options)
        return scan_of(path, image, "Bruker")


def read_varian(path: Path) -> Scan:
    """Only spec2nii's parser is used: its converter takes a pulse width for TE, and fails on the
    voxel position of PRESS and STEAM."""
    with converting(path, "Varian"):
        from spec2nii import varian

        parsed, traces = varian.read(str(path if path.is_dir() else path.parent), as_2d=True)
        values = {key: entry["values"] for key, entry in parsed["procpar"].items()}
        first = {key: value[0] for key, value in values.items() if value}
        if any(float(first.get(key, 0)) > 1 for key in ("nv", "nv2", "nv3")):
            raise InputError(f"{path} holds k-space data; reconstruct its voxels first")
        # Receivers alternate from trace to trace.
        coils = max(first.get("rcvrs", "y").count("y"), 1)
        data = traces.conj().reshape(1, 1, 1, -1, coils, traces.shape[-1]).swapaxes(3, 5)
        metadata = {
            "SpectrometerFrequency": first["sfrq"],
            "ResonantNucleus": first["tn"],
            "SequenceName": first.get("seqfil"),
            "EchoTime": first.get("te"),
            "MixingTime": first.get("tm"),
            "RepetitionTime": first.get("tr"),
            "Manufacturer": "Varian",
            "dim_5": "DIM_COIL",
            "dim_6": "DIM_DYN",
            "dim_6_header": {"EchoTime": values.get("te")},
        }
        return arrange(path, data, 1 / float(first["sw"]), metadata, None, "Varian")
