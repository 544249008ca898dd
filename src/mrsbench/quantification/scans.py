"""Quantifying a file from start to finish."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.devices import choose_device
from mrsbench.estimators.estimate import Estimate, Interval
from mrsbench.fitting.decomposition import Decomposition
from mrsbench.io.scan import Scan
from mrsbench.preprocessing.chain import IS_WATER
from mrsbench.quantification.checklist import methods
from mrsbench.quantification.curves import Processed, curves_of, processed
from mrsbench.quantification.inputs import OpenScan, Options, Setups
from mrsbench.quantification.models import ModelChoice
from mrsbench.quantification.quality import Quality, is_lone
from mrsbench.quantification.result import Result, Transients
from mrsbench.quantification.spectra import Fitted, Measured, Quantifier
from mrsbench.quantification.units import relaxation_factors, unlike_a_brain
from mrsbench.quantification.workers import own_threads, spread

# Wraps the pieces of some work while they are done.
Progress = Callable[[Sequence[Any]], Iterable[Any]]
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
    cores: int = 1,
) -> Result:
    """Quantify a scan piece by piece. Scans with the same `setups` share their fitters."""
    with own_threads(cores):
        analysis = Analysis(source, choice, options, setups)
        return analysis.result(analysis.parts(progress, cores))


@dataclass(frozen=True)
class _Spectra:
    """Clean FIDs [row, time], with the mM [row] of an amplitude of 1 if there is a water scan."""

    fid: Tensor
    mm_per_unit: Tensor | None
    transients: Transients


@dataclass(frozen=True)
class Part:
    """What some rows of a scan give.

    Attributes:
        usable: [row], false for a spectrum that is all zero or not finite.
        examined: [row], false for one that was passed over as noise.
        measured: Of the `examined` rows, if there are any.
        only_curves: Those of a scan of one spectrum, to save a second fit.
    """

    transients: Transients
    usable: Tensor
    examined: Tensor
    measured: Measured | None
    only_curves: Decomposition | None = None
    processed: Processed | None = None


class Analysis:
    """An open scan with its method. Its spectra are measured in parts, which make its result."""

    def __init__(
        self, source: Path | Scan, choice: ModelChoice, options: Options, setups: Setups | None
    ) -> None:
        self.scan = scan = OpenScan(source, options, choose_device(options.device), setups)
        self.model = choice.for_scan(scan.acquisition)
        self.quantifier = scan.quantifier(self.model)
        self.at_known_shift = options.scaling.temperature_c is not None
        self.is_volume = max(scan.scan.shape[:3]) > 1
        if scan.recipe.mirrored and not self._is_brain_when_flipped():
            scan.unflip()

    @property
    def is_single(self) -> bool:
        """Whether the scan is one spectrum, which can share a batch with others."""
        return len(self.scan.rows) == 1 and not self.is_volume

    def parts(self, progress: Progress = iter, cores: int = 1) -> list[Part]:
        """Measure all spectra. A GPU gets them from this process alone."""
        if self.is_single:
            return measure_together([self])
        chunks, on_cpu = self.scan.chunks(), torch.device(self.scan.device).type == "cpu"
        with spread(self._measure, chunks, cores if on_cpu else 1) as parts:
            return [part for _, part in zip(progress(chunks), parts, strict=True)]

    def result(self, parts: Sequence[Part]) -> Result:
        scan, options, network = self.scan, self.scan.options, self.quantifier.network
        measured = _of_all_rows(parts)
        if scan.recipe.wet and not measured.quality.is_brain.any():
            raise InputError(IS_WATER)
        transients = Transients.join([part.transients for part in parts])
        usable = torch.cat([part.usable for part in parts])
        quality = self._quality(measured.quality, usable, transients)
        estimate, corrected_ratios = _with_relaxation(scan, measured.estimate)
        if scan.water and not options.scaling.is_phantom:
            quality.flags["unlikely_mmol"] = unlike_a_brain(estimate)
        uses_relaxation = bool(scan.water) or options.correct_ratios
        kept = [part.processed for part in parts if part.processed is not None]
        return Result(
            file=scan.path,
            spectra=scan.rows,
            estimate=estimate,
            quality=quality,
            prior_driven=() if network is None else network.prior_driven(),
            shape=scan.scan.shape,
            affine=scan.scan.affine,
            examples=self._examples(quality, parts[0].only_curves),
            notes=(*scan.notes, *_transient_notes(transients)),
            methods=methods(scan, self.quantifier, self.model),
            constants=scan.constants,
            water_file=(scan.water_path or scan.path) if scan.water else None,
            tissue=scan.tissue[scan.rows],
            relaxation_ms={n: scan.relaxation.of(n) for n in estimate.names if uses_relaxation},
            corrected_ratios=corrected_ratios if options.correct_ratios else None,
            transients=transients,
            processed=Processed.join(kept) if kept else None,
        )

    def cleaned(self, rows: Tensor) -> _Spectra:
        clean = self.scan.clean(rows)
        left_out = clean.corrupted.cpu(), clean.unsuppressed.cpu()
        transients = Transients(clean.drift_hz.cpu(), *left_out)
        return _Spectra(clean.fid, self.scan.mm_per_unit(rows, clean), transients)

    def _fitted(self, spectra: _Spectra) -> Fitted:
        return self.quantifier.fitted(spectra.fid, spectra.mm_per_unit, self.at_known_shift)

    def _measure(self, rows: Tensor) -> Part:
        spectra, quantifier = self.cleaned(rows), self.quantifier
        usable = spectra.fid.any(1).cpu()
        if self.scan.options.keep_spectra:
            inputs = spectra.fid, spectra.mm_per_unit, self.at_known_shift
            measured, fitted = _with_full_fit(quantifier, *inputs)
            kept = processed(quantifier.fitter.model, fitted, not self.is_volume)
            return Part(spectra.transients, usable, torch.ones_like(usable), measured, None, kept)
        examined = self.scan.screen(quantifier).may_have_signal(spectra.fid).cpu()
        # One spectrum is always measured, so that a scan of noise has its names and flags too.
        examined |= rows == self.scan.sample_rows[0]
        if not examined.any():
            return Part(spectra.transients, usable, examined, None)
        fid, mm_per_unit = spectra.fid[examined], spectra.mm_per_unit
        mm_per_unit = None if mm_per_unit is None else mm_per_unit[examined]
        measured = quantifier.measured(quantifier.screened(fid, mm_per_unit, self.at_known_shift))
        return Part(spectra.transients, usable, examined, measured)

    def _is_brain_when_flipped(self) -> bool:
        """Any peak above water matches some metabolite once it is flipped, so one is not enough."""
        fitted = self._fitted(self.cleaned(self.scan.sample_rows))
        flags, lone = fitted.quality.flags, is_lone(self.quantifier.fitter.model, fitted.state)
        doubtful = lone | flags["poor_fit"] & flags["no_tcr"]
        return bool((fitted.quality.is_brain & ~doubtful).any())

    def _quality(self, quality: Quality, usable: Tensor, transients: Transients) -> Quality:
        """`quality` with the flags that follow from the inputs."""
        scan = self.scan
        silent, failed = quality.flags["no_signal"], quality.flags["fit_failed"]
        flags = quality.flags | {name: raised[scan.rows] for name, raised in scan.flags.items()}
        # Without a signal, the other flags only describe the noise.
        flags = {name: raised & ~silent for name, raised in flags.items()} | {
            "empty": ~usable,
            "no_signal": silent & usable,
            "mirrored": quality.is_brain & scan.recipe.mirrored,
            "many_dropped": transients.corrupted.float().mean(1) > _MANY_DROPPED,
        }
        if "water_scale" in flags:
            flags["water_scale"] &= quality.is_brain
        # Among many spectra most of those without a signal are not fitted, so none gets figures.
        blank = ~usable if self.is_single else ~usable | silent
        return Quality(
            quality.snr.masked_fill(blank | failed, torch.nan),
            quality.linewidth_hz.masked_fill(silent | failed, torch.nan),
            quality.residual.masked_fill(blank, torch.nan),
            flags,
        )

    def _examples(self, quality: Quality, only: Decomposition | None) -> dict[int, Decomposition]:
        """A typical spectrum and the one that fits worst, of those with a signal if any has one."""
        rows = (~quality.flags["empty"] & ~quality.flags["no_signal"]).nonzero()[:, 0]
        if len(rows):
            typical = rows[quality.snr[rows].nan_to_num(0).argsort()[len(rows) // 2]]
            shown = [int(typical), int(rows[quality.residual[rows].argmax()])]
        else:
            shown = (~quality.flags["empty"]).nonzero()[:1, 0].tolist()
        if not shown:
            return {}
        if only is not None:
            return {0: only}
        shown = list(dict.fromkeys(shown))
        fitted = self._fitted(self.cleaned(self.scan.rows[shown]))
        curves = curves_of(self.quantifier.fitter.model, fitted)
        return {row: _curves_in(curves, place) for place, row in enumerate(shown)}


def measure_together(analyses: Sequence[Analysis]) -> list[Part]:
    """The part of each scan that `is_single`. Those that share their set-up make one batch."""
    batches = defaultdict(list)
    for each in analyses:
        has_water, keep = each.scan.water is not None, each.scan.options.keep_spectra
        batches[each.quantifier, has_water, each.at_known_shift, keep].append(each)
    parts = {}
    for (quantifier, has_water, at_known_shift, keep), members in batches.items():
        spectra = [each.cleaned(each.scan.rows) for each in members]
        fid = torch.cat([own.fid for own in spectra])
        scales = [own.mm_per_unit for own in spectra if own.mm_per_unit is not None]
        mm_per_unit, model = torch.cat(scales) if has_water else None, quantifier.fitter.model
        measured, fitted = _with_full_fit(quantifier, fid, mm_per_unit, at_known_shift)
        kept = processed(model, fitted, components=True) if keep else None
        curves = kept.curves if kept else curves_of(model, fitted)
        for row, (member, own) in enumerate(zip(members, spectra, strict=True)):
            own_curves = _curves_in(curves, row)
            parts[member] = Part(
                own.transients,
                usable=own.fid.any(1).cpu(),
                examined=torch.ones(1, dtype=torch.bool),
                measured=_changed(measured, itemgetter([row])),
                only_curves=own_curves,
                processed=kept and Processed(kept.fid[[row]], kept.acquisition, own_curves),
            )
    return [parts[each] for each in analyses]


def _with_full_fit(
    quantifier: Quantifier, fid: Tensor, mm_per_unit: Tensor | None, at_known_shift: bool
) -> tuple[Measured, Fitted]:
    """The numbers, and a fit to draw. A network needs only a rough one, so it gets a second."""
    fitted = quantifier.screened(fid, mm_per_unit, at_known_shift)
    measured = quantifier.measured(fitted)
    if quantifier.network is not None:
        fitted = quantifier.fitted(fid, mm_per_unit, at_known_shift)
    return measured, fitted


def _of_all_rows(parts: Sequence[Part]) -> Measured:
    """With no numbers and the flag `no_signal` for the rows that were passed over."""
    found = [part.measured for part in parts if part.measured is not None]
    estimate = Estimate.join([each.estimate for each in found])
    measured = Measured(estimate, Quality.join([each.quality for each in found]))
    examined = torch.cat([part.examined for part in parts])
    if examined.all():
        return measured

    def in_place(values: Tensor) -> Tensor:
        blank = torch.nan if values.is_floating_point() else False
        whole = values.new_full((len(examined), *values.shape[1:]), blank)
        return whole.index_put_((examined,), values)

    measured = _changed(measured, in_place)
    measured.quality.flags["no_signal"] |= ~examined
    return measured


def _changed(measured: Measured, change: Callable[[Tensor], Tensor]) -> Measured:
    """With `change` made to each of its tensors [spectrum, ...]."""
    quality = measured.quality
    flags = {name: change(raised) for name, raised in quality.flags.items()}
    snr, width_hz, residual = map(change, (quality.snr, quality.linewidth_hz, quality.residual))
    return Measured(measured.estimate.map(change), Quality(snr, width_hz, residual, flags))


def _curves_in(curves: Decomposition, row: int) -> Decomposition:
    """Copies, since a view would be stored with its whole batch."""
    data, fit, baseline, *components = (
        curve[row : row + 1].clone()
        for curve in (curves.data, curves.fit, curves.baseline, *curves.components.values())
    )
    named = dict(zip(curves.components, components, strict=True))
    return Decomposition(curves.ppm, data, fit, baseline, named)


def _with_relaxation(scan: OpenScan, estimate: Estimate) -> tuple[Estimate, Interval]:
    """The estimate with each metabolite's own relaxation in its mmol/L, and corrected ratios."""
    factors = relaxation_factors(estimate, scan.relaxation, scan.timing)
    ratios = estimate.ratios.map(lambda values: values.clamp(min=0))
    concentrations = estimate.concentrations.map(lambda values: factors * values.clamp(min=0))
    corrected_ratios = ratios.map(lambda values: factors * values)
    return replace(estimate, concentrations=concentrations, ratios=ratios), corrected_ratios


def _transient_notes(transients: Transients) -> Iterator[str]:
    total = transients.corrupted.numel()
    if count := int(transients.unsuppressed.sum()):
        yield f"Transients of unsuppressed water were taken out: {count} of {total}."
    if count := int(transients.corrupted.sum()):
        yield f"Transients unlike the others, as after motion, were dropped: {count} of {total}."
