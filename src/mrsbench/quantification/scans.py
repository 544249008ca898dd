"""Quantifying a file from start to finish."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator, best_device
from mrsbench.estimators.estimate import Estimate, Interval
from mrsbench.fitting.decomposition import Decomposition, decompose
from mrsbench.io.scan import Header
from mrsbench.physics.acquisition import SequenceName
from mrsbench.physics.metabolites import MACROMOLECULES
from mrsbench.preprocessing.chain import IS_WATER
from mrsbench.quantification.inputs import OpenScan, Options
from mrsbench.quantification.models import ModelChoice
from mrsbench.quantification.quality import Quality
from mrsbench.quantification.result import Result
from mrsbench.quantification.spectra import Measured, Quantifier
from mrsbench.quantification.units import WaterScaling

AnyPath = str | os.PathLike[str]
Progress = Callable[[list[Tensor]], Iterable[Tensor]]


def quantify(
    file: AnyPath,
    *,
    model: AnyPath | None = None,
    water: AnyPath | None = None,
    basis: AnyPath | None = None,
    mask: AnyPath | None = None,
    sequence: SequenceName | None = None,
    te_ms: float | None = None,
    tr_ms: float | None = None,
    frequency_mhz: float | None = None,
    bandwidth_hz: float | None = None,
    scaling: WaterScaling | None = None,
) -> Result:
    """Quantify one scan, as `mrsbench quantify` does with the flags of the same names."""
    water, basis, mask = (None if path is None else Path(path) for path in (water, basis, mask))
    header = Header(frequency_mhz, bandwidth_hz, sequence, te_ms, tr_ms=tr_ms)
    options = Options(water, basis, mask, header, scaling or WaterScaling())
    return quantify_file(Path(file), ModelChoice(model), options)


def quantify_file(
    path: Path, choice: ModelChoice, options: Options, progress: Progress = iter
) -> Result:
    device = best_device()
    scan = OpenScan(path, options, device)
    model = choice.for_scan(scan.acquisition)
    quantifier = Quantifier(scan.basis, None if model is None else model.to(device), device)
    parts = [_measure(scan, quantifier, rows) for rows in progress(scan.chunks())]
    estimate = Estimate.join([part.estimate for part in parts])
    quality = Quality.join([part.quality for part in parts])
    if scan.recipe.wet and not quality.is_brain.any():
        raise InputError(IS_WATER)
    return Result(
        path,
        scan.rows,
        replace(
            estimate,
            concentrations=_not_below_zero(estimate.concentrations),
            ratios=_not_below_zero(estimate.ratios),
        ),
        quality,
        () if quantifier.network is None else quantifier.network.prior_driven(),
        scan.scan.shape,
        scan.scan.affine,
        {row: _example(scan, quantifier, row) for row in _example_rows(quality)},
        tuple(scan.notes),
        _methods(scan, quantifier, model, options),
        scan.constants,
    )


def _measure(scan: OpenScan, quantifier: Quantifier, rows: Tensor) -> Measured:
    fid, mm_per_unit = scan.scaled(rows)
    measured, usable = quantifier(fid, mm_per_unit), fid.any(1).cpu()
    silent = measured.quality.flags["no_signal"]
    # Without a signal, the other flags only describe the noise.
    flags = {name: raised & ~silent for name, raised in measured.quality.flags.items()}
    flags |= {
        "empty": ~usable,
        "no_signal": silent & usable,
        "mirrored": ~silent & scan.recipe.mirrored,
    }
    quality = measured.quality
    snr, residual = (f.masked_fill(~usable, torch.nan) for f in (quality.snr, quality.residual))
    width_hz = quality.linewidth_hz.masked_fill(silent, torch.nan)
    return replace(measured, quality=Quality(snr, width_hz, residual, flags))


def _not_below_zero(interval: Interval) -> Interval:
    return interval.map(lambda values: values.clamp(min=0))


def _example_rows(quality: Quality) -> list[int]:
    """A typical spectrum and the one that fits worst, of those with a signal if there are any."""
    rows = (~quality.flags["empty"] & ~quality.flags["no_signal"]).nonzero()[:, 0]
    if not len(rows):
        return (~quality.flags["empty"]).nonzero()[:1, 0].tolist()
    typical = rows[quality.snr[rows].argsort()[len(rows) // 2]]
    return list(dict.fromkeys([int(typical), int(rows[quality.residual[rows].argmax()])]))


def _example(scan: OpenScan, quantifier: Quantifier, row: int) -> Decomposition:
    fid = scan.clean(scan.rows[row : row + 1]).fid
    fitter = quantifier.fitter
    return decompose(fitter.model, quantifier.fit(fid), fid, 4 * fitter.band.kept)


def _methods(
    scan: OpenScan, quantifier: Quantifier, model: Estimator | None, options: Options
) -> dict[str, str]:
    """The items of the MRSinMRS checklist that a file can tell."""
    acquisition, fitter = scan.acquisition, quantifier.fitter
    _, averages, coils, _ = scan.scan.fids.shape
    unknown = "not stated"
    measured = MACROMOLECULES in scan.basis.names
    method = "fit" if model is None else f"{model.kind}, for {model.task.protocol.name}"
    size_mm = None if scan.scan.affine is None else (scan.scan.affine[:3, :3] ** 2).sum(0) ** 0.5
    known_size = size_mm is not None and size_mm.max() < 1000
    return {
        "Field strength": f"{acquisition.field_tesla:.2f} T ({acquisition.frequency_mhz:.3f} MHz)",
        "Manufacturer": scan.scan.header.vendor or unknown,
        "File format": scan.scan.format,
        "Sequence": acquisition.sequence,
        "TE": f"{acquisition.te_ms:g} ms",
        "TR": f"{scan.tr_ms:g} ms" if scan.tr_ms else unknown,
        "Sampling": f"{acquisition.points} points at {acquisition.bandwidth_hz:.0f} Hz",
        "Matrix": " x ".join(map(str, scan.scan.shape)),
        "Voxel size": " x ".join(f"{mm:.3g}" for mm in size_mm) + " mm"
        if known_size and size_mm is not None
        else unknown,
        "Stored transients, coils": f"{averages}, {coils}",
        "Software": f"mrsbench {version('mrsbench')}",
        "Processing": "; ".join(scan.steps()),
        "Method": method,
        "Basis": options.basis.name if options.basis else "simulated with ideal pulses",
        "Fitted metabolites": ", ".join(fitter.model.metabolites),
        "Macromolecules": "measured, from the basis" if measured else "parameterised lines",
        "Fitted range": f"{fitter.band.low_ppm:.2f} to {fitter.band.high_ppm:.2f} ppm",
        "Output": "ratios to tCr" + (", and mmol/L by water scaling" if scan.water else ""),
        "Intervals": "95%, from the fit's Cramér-Rao bounds"
        if quantifier.network is None
        else "95%, calibrated on the network's simulated spectra",
    }
