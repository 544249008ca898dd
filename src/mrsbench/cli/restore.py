"""`mrsbench restore`."""

import argparse
from pathlib import Path

from mrsbench.errors import InputError


def main(arguments: list[str]) -> None:
    flags = _parser().parse_args(arguments)

    from mrsbench.estimators.devices import choose_device
    from mrsbench.io.files import require_new, require_writable
    from mrsbench.io.scan import Header
    from mrsbench.methods.truncated.files import Restoration, is_raw, load_restoring_model

    raw = is_raw(flags.out)
    if flags.kept_points is not None and flags.kept_points < 8:
        raise InputError("--kept-points must be at least 8")
    require_new(flags.out, "remove it or choose another --out")
    require_writable(flags.out.parent)
    header = Header(flags.frequency_mhz, flags.bandwidth_hz, flags.sequence, flags.te_ms)
    device = choose_device(flags.device)
    model = load_restoring_model(flags.model).to(device)
    restoration = Restoration(flags.file, model, header, flags.kept_points)
    restoration.write(flags.out)

    grid = restoration.acquisition
    for note in restoration.notes:
        print(note)
    if restoration.truncated:
        print(f"Restored {restoration.span()}, now {grid.points} long: {flags.out}")
        print("The new points hold no noise, so a fitter's SNR and error bounds will be too good.")
    else:
        print(f"Nothing is truncated, so the data are unchanged: {flags.out}")
    if raw:
        print(
            f"For LCModel's control file: NUNFIL={grid.points}, DELTAT={grid.dwell_s:.6g}, "
            f"HZPPPM={grid.frequency_mhz:.8g}"
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mrsbench restore",
        description="Restore truncated FIDs with a trained fid_unet, and write them as NIfTI-MRS "
        "or LCModel RAW. The FIDs may be short, or filled with zeros.",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a scan, in any format that quantify reads")
    add("--model", type=Path, required=True, metavar="RUN_DIR", help="a run of model=fid_unet")
    add("--out", type=Path, required=True, metavar="FILE", help="ends in .nii.gz, .nii or .RAW")
    add("--kept-points", type=int, metavar="N", help="use only the first N points of each FID")
    add("--device", default="auto", help="auto (a CUDA GPU if one works), cpu, cuda or cuda:N")

    add = parser.add_argument_group("acquisition (a flag overrides the file's header)").add_argument
    add("--sequence", choices=["press", "steam", "special", "slaser", "fid"])
    for flag in ("--te-ms", "--frequency-mhz", "--bandwidth-hz"):
        add(flag, type=float, metavar="X")
    return parser
