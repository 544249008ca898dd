"""How a scan was measured and analysed, in words for its report."""

from importlib.metadata import version

import numpy as np

from mrsbench.errors import option
from mrsbench.estimators.base import Estimator
from mrsbench.fitting.cascade import to_convergence
from mrsbench.quantification.learnt import Learnt
from mrsbench.quantification.quantifier import Quantifier
from mrsbench.quantification.scan.geometry import voxel_size_mm
from mrsbench.quantification.scan.opening import OpenScan
from mrsbench.quantification.scan.record import Value

_UNKNOWN = "not stated"
_SOFTWARE = f"mrsbench {version('mrsbench')}"


def network_notes(scan: OpenScan, quantifier: Quantifier) -> list[str]:
    """Which of the user's choices a network cannot follow, as it keeps those of its training."""
    names = ("basis", "pulses", "macromolecules", "add", "omit", "range_ppm", "gap_ppm")
    given = [option(name) for name in names if getattr(scan.options, name)]
    if quantifier.network is None or not given:
        return []
    return [
        f"The network keeps the basis, metabolites and range of its training. {', '.join(given)} "
        f"changed only the fit that aligns and judges the spectrum; use {option('model', 'fit')} "
        "to change the numbers."
    ]


def checklist(
    scan: OpenScan, quantifier: Quantifier, learnt: Learnt | None, steps: list[tuple[str, str]]
) -> dict[str, Value]:
    """The items of the MRSinMRS checklist that a file can tell: the record's, and the method's."""
    axes = scan.scan.axes
    fitter, model = quantifier.fitter, quantifier.model
    gaps = "".join(f" (without {low:g} to {high:g})" for low, high in fitter.band.gaps_ppm)
    low_ppm, high_ppm = fitter.band.low_ppm, fitter.band.high_ppm
    if quantifier.network:
        seen_ppm = quantifier.network.task.ppm()
        low_ppm, high_ppm, gaps = float(seen_ppm.min()), float(seen_ppm.max()), ""
    if isinstance(model, Estimator):
        method = f"{model.kind}, for {model.task.protocol.name}"
    else:
        method = (
            "fit" if model is to_convergence else "fit, stopped once the metabolites had settled"
        )
    units = "mmol/L and mmol/kg" if scan.options.molal else "mmol/L"
    pairs = "" if scan.on is None else " in each of ON and OFF"
    told = {
        "File format": scan.scan.format,
        "Matrix": " x ".join(map(str, scan.scan.shape)),
        "Voxel size": _voxel_size(scan.scan.affine),
        "Stored transients, coils": f"{axes.transient}{pairs}, {axes.coil}",
        "Software": _SOFTWARE,
        "Processing": "; ".join(told for _, told in steps),
        "Method": method,
        **scan.basis_methods,
        **({"Basis": "that of the network's training"} if quantifier.network else {}),
        "Fitted metabolites": ", ".join(
            quantifier.network.task.names if quantifier.network else fitter.model.metabolites
        ),
        "Fitted together": _together(scan, learnt),
        "Fitted range": f"{low_ppm:.2f} to {high_ppm:.2f} ppm{gaps}",
        "Output": "ratios to tCr" + (f", and {units} by water scaling" if scan.water else ""),
        "Intervals": "95%, from the fit's Cramér-Rao bounds"
        if quantifier.network is None
        else "95%, calibrated on the network's simulated spectra",
    }
    return scan.record.acquisition | {name: Value(text, None) for name, text in told.items()}


def _voxel_size(affine: np.ndarray | None) -> str:
    """A voxel at the very origin is mostly a converter's stand-in, and so may its size be."""
    if affine is None or (size_mm := voxel_size_mm(affine)) is None:
        return _UNKNOWN
    size = " x ".join(f"{mm:.3g}" for mm in size_mm) + " mm"
    return size if affine[:3, 3].any() else f"{size} (unconfirmed)"


def _together(scan: OpenScan, learnt: Learnt | None) -> str:
    if learnt is None:
        return "no"
    source = "this scan" if scan.study.learnt is None else "the study"
    source = "earlier scans" if scan.options.learnt else source
    return (
        "macromolecules, timings, pulses and line positions were learnt from "
        f"{learnt.shared.spectra} spectra of {source}"
    )
