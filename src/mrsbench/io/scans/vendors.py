"""GE P-files and Bruker folders, which spec2nii reads with little help."""

from argparse import Namespace
from pathlib import Path

from mrsbench.errors import InputError
from mrsbench.io.scan import Scan
from mrsbench.io.scans.conversion import converting, scan_of, scan_with_water
from mrsbench.io.text import read_text

# ParaVision's own combined FID comes first: raw channels are there only when it is not.
_BRUKER_VOXEL_FILES = {"fid": "FID", "pdata/1/fid_proc.64": "FID", "rawdata.job0": "RAWDATA"}
# A Bruker MRSI fid is in k-space.
_BRUKER_GRID_FILES = {"pdata/1/2dseq": "2DSEQ"}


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
