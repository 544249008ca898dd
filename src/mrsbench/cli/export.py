"""`mrsbench export`."""

import argparse
from pathlib import Path

from mrsbench.errors import InputError


def main(arguments: list[str]) -> None:
    flags = _parser().parse_args(arguments)

    import torch

    from mrsbench.estimators.base import Estimator
    from mrsbench.export.onnx_file import CHECKED_SPECTRA, export_onnx
    from mrsbench.io.files import require_new, require_writable
    from mrsbench.quantification.models import load_named_model

    if flags.out.suffix != ".onnx":
        raise InputError(f"{flags.out} must end in .onnx")
    require_new(flags.out, "remove it or choose another --out")
    require_writable(flags.out.parent)
    if flags.model == "fit":
        raise InputError("the fit cannot be exported, as it is no network; give posterior or a run")
    model = load_named_model(flags.model)
    if not isinstance(model, Estimator):
        raise InputError(f"{model.kind} cannot be exported, as it does not quantify spectra")
    difference = export_onnx(model, flags.out)
    print(f"Wrote {model.kind} for {model.task.protocol.name}: {flags.out}")
    print(f"It reads one FID: {model.task.acquisition}.")
    print(
        f"On {CHECKED_SPECTRA} simulated spectra, onnxruntime differs from the model by at most "
        f"{difference:.0e} of the largest value."
    )
    if model.prior_driven():
        print(f"More from training than from the spectrum: {', '.join(model.prior_driven())}.")
    try:
        model.from_scan(torch.zeros(1, model.task.acquisition.points, dtype=torch.cfloat), False)
    except InputError as reason:
        print(f"It does not suit measured FIDs as they come: {reason}.")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mrsbench export",
        description="Write a trained feed-forward network as an ONNX file, with its scaling and "
        "its 95% intervals. The file is checked in onnxruntime before it is kept. It has none of "
        "the preprocessing and quality flags of mrsbench quantify.",
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a run folder, a model file, or a name such as posterior")
    add("--out", type=Path, required=True, metavar="FILE", help="ends in .onnx")
    return parser
