"""Quantifying a file from start to finish."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.devices import choose_device
from mrsbench.estimators.estimate import Estimate, Interval
from mrsbench.fitting.decomposition import Decomposition
from mrsbench.io.scan import Scan
from mrsbench.preprocessing.chain import IS_WATER, Clean
from mrsbench.quantification.checklist import methods
from mrsbench.quantification.curves import Processed, curves_of, processed
from mrsbench.quantification.inputs import OpenScan, Options, Setups
from mrsbench.quantification.models import ModelChoice
from mrsbench.quantification.quality import Quality, is_lone
from mrsbench.quantification.result import Result, Transients
from mrsbench.quantification.spectra import Fitted, Quantifier
from mrsbench.quantification.units import relaxation_factors, unlike_a_brain

Progress = Callable[[list[Tensor]], Iterable[Tensor]]
_MANY_DROPPED = 1 / 3


def __getattr__(name: str) -> Any:
    """`quantify` can be imported from here too, though its own module needs this one first."""
    if name != "quantify":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("mrsbench.quantification.public").quantify


def quantify_file(
    source: Path | Scan,
    choice: ModelChoice,
    options: Options,
    progress: Progress = iter,
    setups: Setups | None = None,
) -> Result:
    """Quantify a scan piece by piece. Scans with the same `setups` share their fitters."""
    scan = OpenScan(source, options, choose_device(options.device), setups)
    model = choice.for_scan(scan.acquisition)
    quantifier = scan.quantifier(model)
    if scan.recipe.mirrored and not _is_brain_when_flipped(scan, quantifier):
        scan.unflip()
    parts = [_measure(scan, quantifier, rows) for rows in progress(scan.chunks())]
    quality = Quality.join([part.quality for part in parts])
    if scan.recipe.wet and not quality.is_brain.any():
        raise InputError(IS_WATER)
    estimate, corrected_ratios = _with_relaxation(scan, Estimate.join([p.estimate for p in parts]))
    if scan.water and not options.scaling.is_phantom:
        quality.flags["unlikely_mmol"] = unlike_a_brain(estimate)
    transients = Transients.join([part.transients for part in parts])
    uses_relaxation = bool(scan.water) or options.correct_ratios
    kept = [part.processed for part in parts if part.processed is not None]
    return Result(
        file=scan.path,
        spectra=scan.rows,
        estimate=estimate,
        quality=quality,
        prior_driven=() if quantifier.network is None else quantifier.network.prior_driven(),
        shape=scan.scan.shape,
        affine=scan.scan.affine,
        examples=_examples(scan, quantifier, quality, parts[0].only_curves),
        notes=(*scan.notes, *_transient_notes(transients)),
        methods=methods(scan, quantifier, model),
        constants=scan.constants,
        water_file=(scan.water_path or scan.path) if scan.water else None,
        tissue=scan.tissue[scan.rows],
        relaxation_ms={n: scan.relaxation.of(n) for n in estimate.names if uses_relaxation},
        corrected_ratios=corrected_ratios if options.correct_ratios else None,
        transients=transients,
        processed=Processed.join(kept) if kept else None,
    )


@dataclass(frozen=True)
class _Part:
    """What a chunk gives. `only_curves` are those of a single spectrum, to save a second fit."""

    estimate: Estimate
    quality: Quality
    transients: Transients
    only_curves: Decomposition | None
    processed: Processed | None


def _fit(scan: OpenScan, quantifier: Quantifier, rows: Tensor) -> tuple[Clean, Fitted]:
    clean, known = scan.clean(rows), scan.options.scaling.temperature_c is not None
    return clean, quantifier.fitted(clean.fid, scan.mm_per_unit(rows, clean), known)


def _is_brain_when_flipped(scan: OpenScan, quantifier: Quantifier) -> bool:
    """Any peak above water matches some metabolite once it is flipped, so one is not enough."""
    _, fitted = _fit(scan, quantifier, scan.sample_rows)
    flags = fitted.quality.flags
    doubtful = is_lone(quantifier.fitter.model, fitted.state) | flags["poor_fit"] & flags["no_tcr"]
    return bool((fitted.quality.is_brain & ~doubtful).any())


def _measure(scan: OpenScan, quantifier: Quantifier, rows: Tensor) -> _Part:
    clean, fitted = _fit(scan, quantifier, rows)
    measured, usable = quantifier.measured(fitted), clean.fid.any(1).cpu()
    transients = Transients(clean.drift_hz.cpu(), clean.corrupted.cpu(), clean.unsuppressed.cpu())
    quality = measured.quality
    silent, failed = quality.flags["no_signal"], quality.flags["fit_failed"]
    flags = quality.flags | {name: raised[rows] for name, raised in scan.flags.items()}
    # Without a signal, the other flags only describe the noise.
    flags = {name: raised & ~silent for name, raised in flags.items()} | {
        "empty": ~usable,
        "no_signal": silent & usable,
        "mirrored": quality.is_brain & scan.recipe.mirrored,
        "many_dropped": transients.corrupted.float().mean(1) > _MANY_DROPPED,
    }
    if "water_scale" in flags:
        flags["water_scale"] &= quality.is_brain
    quality = Quality(
        quality.snr.masked_fill(~usable | failed, torch.nan),
        quality.linewidth_hz.masked_fill(silent | failed, torch.nan),
        quality.residual.masked_fill(~usable, torch.nan),
        flags,
    )
    model, is_volume = quantifier.fitter.model, max(scan.scan.shape[:3]) > 1
    return _Part(
        measured.estimate,
        quality,
        transients,
        curves_of(model, fitted) if len(scan.rows) == 1 else None,
        processed(model, fitted, not is_volume) if scan.options.keep_spectra else None,
    )


def _with_relaxation(scan: OpenScan, estimate: Estimate) -> tuple[Estimate, Interval]:
    """The estimate with each metabolite's own relaxation in its mmol/L, and corrected ratios."""
    factors = relaxation_factors(estimate, scan.relaxation, scan.timing)
    ratios = estimate.ratios.map(lambda values: values.clamp(min=0))
    concentrations = estimate.concentrations.map(lambda values: factors * values.clamp(min=0))
    corrected_ratios = ratios.map(lambda values: factors * values)
    return replace(estimate, concentrations=concentrations, ratios=ratios), corrected_ratios


def _examples(
    scan: OpenScan, quantifier: Quantifier, quality: Quality, only: Decomposition | None
) -> dict[int, Decomposition]:
    """A typical spectrum and the one that fits worst, of those with a signal if there are any."""
    rows = (~quality.flags["empty"] & ~quality.flags["no_signal"]).nonzero()[:, 0]
    if len(rows):
        typical = rows[quality.snr[rows].nan_to_num(0).argsort()[len(rows) // 2]]
        shown = [int(typical), int(rows[quality.residual[rows].argmax()])]
    else:
        shown = (~quality.flags["empty"]).nonzero()[:1, 0].tolist()
    model = quantifier.fitter.model
    return {
        row: only or curves_of(model, _fit(scan, quantifier, scan.rows[row : row + 1])[1])
        for row in dict.fromkeys(shown)
    }


def _transient_notes(transients: Transients) -> Iterator[str]:
    total = transients.corrupted.numel()
    if count := int(transients.unsuppressed.sum()):
        yield f"Transients of unsuppressed water were taken out: {count} of {total}."
    if count := int(transients.corrupted.sum()):
        yield f"Transients unlike the others, as after motion, were dropped: {count} of {total}."
