"""Quantifying clean FIDs: a fit corrects and judges them, and a network may give the numbers."""

import math
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Estimate, Interval
from mrsbench.estimators.fit import Fit, estimate_of
from mrsbench.fitting.decomposition import corrected
from mrsbench.fitting.fitter import FitSettings, FitState, Fitter
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.basis import Basis
from mrsbench.physics.macromolecules import table_for
from mrsbench.physics.measures import noise_sd
from mrsbench.physics.resampling import resample
from mrsbench.quantification.quality import (
    Quality,
    assess_fit,
    is_lone,
    is_plain,
    outside_training,
)
from mrsbench.quantification.scan_basis import Scope
from mrsbench.quantification.second_search import SecondSearch
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import seeded

T = TypeVar("T")

# The metabolites' signal, as a multiple of a typical brain's, that water scaling may give.
_POSSIBLE_SIZE = (0.02, 20)
# From this SNR on, a brain shows more than its highest peak.
_SHOWS_OTHERS = 10


@dataclass(frozen=True)
class Measured:
    """On the CPU. Concentrations are NaN where there is no water scaling."""

    estimate: Estimate
    quality: Quality


@dataclass(frozen=True)
class Fitted:
    """`scale` took `fid` to mM by its water scan, or else to the size of a typical brain."""

    fid: Tensor
    scale: Tensor
    state: FitState
    estimate: Estimate
    quality: Quality


class Quantifier:
    """For FIDs on the grid of `basis`. The fit corrects them for a network, and judges them."""

    def __init__(
        self,
        basis: Basis,
        model: Estimator | None = None,
        device: torch.device | str = "cpu",
        macromolecules: str | None = None,
        scope: Scope | None = None,
    ) -> None:
        """`macromolecules` names their table, if not that of the likely species."""
        self.acquisition = basis.acquisition
        if model is not None:
            require_same_field(model, self.acquisition)
        self._model = model if isinstance(model, Fit) else None
        self.network = None if isinstance(model, Fit) else model
        settings = FitSettings() if self._model is None else self._model.fitter.settings
        settings = (scope or Scope()).settings(settings)
        self.fitter = Fitter(basis, macromolecules or table_for(self.acquisition), settings).to(
            device
        )
        self._second_search = SecondSearch(basis, self.fitter, device)

    def fit(self, fid: Tensor) -> FitState:
        return self.fitter(fid) if self._model is None else self._model.solve(self.fitter, fid)

    def for_network(self, fid: Tensor, state: FitState, task: Task) -> Tensor:
        """`fid` corrected in frequency, phase and eddy currents, and on the grid of `task`.

        A network judges the SNR by the late points, so a FID that is too short goes on as noise,
        unless the network is one for truncated FIDs.
        """
        ours, grid = self.acquisition, task.acquisition
        moved = resample(corrected(self.fitter.model, state, fid, eddy_currents=True), ours, grid)
        stretch = (grid.bandwidth_hz / grid.frequency_mhz) / (
            ours.bandwidth_hz / ours.frequency_mhz
        )
        acquired = round(ours.points * stretch)
        if acquired < grid.points and not task.protocol.kept_points:
            sample_sd = noise_sd(fid, ours) * math.sqrt(stretch / ours.points)
            noise = torch.randn(grid.points - acquired, 2, generator=seeded("late noise", 0))
            moved[:, acquired:] = sample_sd[:, None] * torch.view_as_complex(noise).to(fid.device)
        return moved

    def fitted(
        self, fid: Tensor, mm_per_unit: Tensor | None = None, at_known_shift: bool = False
    ) -> Fitted:
        """Fit and judge FIDs, and search again for those that may have misled the fit.

        Args:
            fid: [spectrum, time].
            mm_per_unit: [spectrum], the concentration that an amplitude of 1 stands for.
            at_known_shift: The peaks are known to lie where they do at body temperature.
        """
        return self._searched_again(fid, self.fit(fid), mm_per_unit, at_known_shift)

    @torch.no_grad()
    def screened(
        self, fid: Tensor, mm_per_unit: Tensor | None = None, at_known_shift: bool = False
    ) -> Fitted:
        """As `fitted`, but with no more of a fit than `measured` needs.

        A network needs only aligned spectra and their flags. A rough fit, which ends after its
        first full step, gives both for a plain brain spectrum within the network's training. Only
        the others are fitted to the end.
        """
        fitter, network = self.fitter, self.network
        if network is None or not network.task.knows_sequence(self.acquisition):
            return self.fitted(fid, mm_per_unit, at_known_shift)
        # Rough steps alone take some baseline for line shape, which costs the network accuracy.
        state = fitter.ended(fitter.advance(fitter.rough(fitter.start(fid)), 1))
        rough = self._judged(fid, state, mm_per_unit)
        plain = is_plain(fitter.model, state, rough.quality, rough.estimate)
        plain &= ~outside_training(network.task, rough.quality, rough.estimate)
        if plain.all():
            return rough
        rows = (~plain).nonzero()[:, 0]
        state = fitter.refine(state[rows], fitter.settings.max_steps - 1)
        scales = None if mm_per_unit is None else mm_per_unit[rows]
        full = self._searched_again(fid[rows], state, scales, at_known_shift)
        return _with_rows(rough, rows, full)

    def _searched_again(
        self, fid: Tensor, state: FitState, mm_per_unit: Tensor | None, at_known_shift: bool
    ) -> Fitted:
        model = self.fitter.model
        fitted = self._judged(fid, state, mm_per_unit)
        flags, lone = fitted.quality.flags, is_lone(model, state)
        # Lipids mark living tissue, and so tell its temperature.
        known = flags["lipid"] | at_known_shift
        again, tied = self._second_search(fid, state, fitted.quality, lone, known)
        if again.any():
            fitted, lone = self._judged(fid, state, mm_per_unit), is_lone(model, state)
        flags = fitted.quality.flags
        # A peak that is out of place, or fits poorly, may be of a substance that the basis lacks.
        displaced = self._second_search.is_displaced(state) & (fitted.quality.snr > _SHOWS_OTHERS)
        unsure = tied | displaced | (flags["poor_fit"] & ~known)
        flags["ambiguous"] = fitted.quality.is_brain & lone & unsure
        return fitted

    def __call__(self, fid: Tensor, mm_per_unit: Tensor | None = None) -> Measured:
        return self.measured(self.screened(fid, mm_per_unit))

    def measured(self, fitted: Fitted) -> Measured:
        """The numbers that may be reported: the network's if there is one, and else the fit's."""
        estimate, quality = fitted.estimate, fitted.quality
        if self.network is not None:
            task = self.network.task
            outside = quality.flags["outside_training"] = outside_training(task, quality, estimate)
            other = not task.knows_sequence(self.acquisition)
            quality.flags["other_sequence"] = torch.full_like(outside, other)
            inputs = self.for_network(fitted.fid, fitted.state, task)
            inputs = inputs.nan_to_num(0, 0, 0)
            in_mm = "water_scale" in quality.flags
            inputs = self.network.from_scan(inputs, in_mm, quality.linewidth_hz)
            estimate = self.network.estimate(inputs, check=False)
            estimate = _covering(estimate, fitted.estimate.map(Tensor.cpu), (outside | other).cpu())
        quality = quality.cpu()
        return Measured(_trusted(estimate.map(Tensor.cpu), quality), quality)

    def _judged(self, fid: Tensor, state: FitState, mm_per_unit: Tensor | None) -> Fitted:
        model = self.fitter.model
        scale = 1 / state.unit if mm_per_unit is None else mm_per_unit
        size = model.size(state.parameters) * state.unit * scale
        possible = (size > _POSSIBLE_SIZE[0]) & (size < _POSSIBLE_SIZE[1])
        scale = torch.where(possible, scale, 1 / state.unit)
        fid, state = fid * scale[:, None], replace(state, unit=state.unit * scale)
        estimate = estimate_of(self.fitter, state)
        quality = assess_fit(model, state, fid, estimate)
        if mm_per_unit is not None:
            quality.flags["water_scale"] = ~possible
        return Fitted(fid, scale, state, estimate, quality)


def require_same_field(model: Estimator, acquisition: Acquisition) -> None:
    trained = model.task.acquisition
    if not trained.same_field(acquisition):
        raise InputError(
            f"the model was trained for {trained.field_tesla:.1f} T ({trained.frequency_mhz:.1f} "
            f"MHz) and the scan is at {acquisition.field_tesla:.1f} T, where multiplets have other "
            "shapes; use a model for that field, or --model fit"
        )


def _with_rows(whole: T, rows: Tensor, part: T) -> T:
    """`whole` with `part` in its `rows`, for a tensor, or dataclasses and dicts of tensors."""
    result: Any = whole
    if isinstance(whole, Tensor) and isinstance(part, Tensor):
        result = whole.index_put((rows,), part)
    elif isinstance(whole, dict) and isinstance(part, dict):
        result = {key: _with_rows(value, rows, part[key]) for key, value in whole.items()}
    elif is_dataclass(whole):
        result = replace(result, **_with_rows(vars(whole), rows, vars(part)))
    return cast(T, result)


def _covering(network: Estimate, fit: Estimate, rows: Tensor) -> Estimate:
    """The network's estimate, whose intervals in `rows` [spectrum] also span the fit's.

    A network's own intervals hold only for spectra like those that it was calibrated on.
    """
    columns = [fit.names.index(name) if name in fit.names else 0 for name in network.names]
    widened = rows[:, None] & torch.tensor([name in fit.names for name in network.names])

    def spanning(own: Interval, other: Interval) -> Interval:
        low = torch.where(widened, own.low.fmin(other.low[:, columns]), own.low)
        high = torch.where(widened, own.high.fmax(other.high[:, columns]), own.high)
        return Interval(own.value, low, high)

    concentrations = spanning(network.concentrations, fit.concentrations)
    return replace(
        network, concentrations=concentrations, ratios=spanning(network.ratios, fit.ratios)
    )


def _trusted(estimate: Estimate, quality: Quality) -> Estimate:
    """Only the numbers that may be reported, with NaN for the others."""
    flags, real = quality.flags, quality.is_brain
    in_mm = ~flags.get("water_scale", torch.ones_like(real))

    def kept(rows: Tensor, values: Tensor) -> Tensor:
        return torch.where(rows[:, None], values, torch.nan)

    return Estimate(
        estimate.names,
        estimate.concentrations.map(lambda values: kept(real & in_mm, values)),
        estimate.ratios.map(lambda values: kept(real & ~flags["no_tcr"], values)),
    )
