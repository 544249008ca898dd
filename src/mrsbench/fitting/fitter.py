"""The fit of many spectra at once: from a start, by rough and then full iterations, to the end.

1. A matched filter finds the shift, phase and width.
2. A few *rough* iterations settle the line shape and the amplitudes. They give all metabolites one
   line shape and keep the background's first priors, and so cost a fraction of a full one.
3. *Full* iterations adjust every parameter and prior, until a step no longer matters.

`iteration` has the equations, and `cascade` decides how far to go. Unless its lines are very
narrow, a spectrum is iterated on the brief band. Its residual is always taken over the whole band.
"""

import copy
from dataclasses import dataclass
from typing import cast

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mrsbench.fitting import blocks
from mrsbench.fitting.background import LARGE_LIPIDS
from mrsbench.fitting.band import Band, as_real
from mrsbench.fitting.iteration import Iteration, misfit
from mrsbench.fitting.model import SpectralModel
from mrsbench.fitting.shared import Shared
from mrsbench.fitting.state import FitState
from mrsbench.physics.basis import Basis
from mrsbench.physics.macromolecules import typical_lines
from mrsbench.physics.signal import voigt, voigt_decay
from mrsbench.preprocessing.referencing import Reference, ReferenceSearch
from mrsbench.simulation.ranges import Positive, Range

__all__ = ["FOR_SCANS", "FitSettings", "FitState", "Fitter"]

# Jacobians of this many spectra stay in a CPU's last cache.
_CPU_CHUNK = 64
# A fit has converged when a step's squared length is below this, in standard deviations.
CONVERGED = 0.5
_ROUGH_STEPS = 2
# The brief band serves lines that have decayed to this by its end, and so loses 2% of their power.
_DECAYED = 0.15
# Keeps a FID of zeros from being divided by zero.
_TINY = 1e-30


@dataclass(frozen=True)
class FitSettings:
    """What a user may set of the fit.

    Attributes:
        range_ppm: The fitted range.
        max_steps: The most iterations that a spectrum gets.
        prior_spread: The scale of each amplitude's heavy-tailed prior, over its typical value.
        gaps_ppm: Stretches of the range that do not count.
        free_inositol_h2: Myo-inositol's proton at 4.05 ppm may depart from its other five.
    """

    range_ppm: Range = (0.2, 4.2)
    max_steps: PositiveInt = 20
    prior_spread: Positive = 3.0
    gaps_ppm: tuple[Range, ...] = ()
    free_inositol_h2: bool = False


# What a measured scan gets, unless a stored model brings its own settings.
FOR_SCANS = FitSettings(free_inositol_h2=True)


class Fitter(nn.Module):
    """Fits many spectra at once. `fid` is always complex [spectrum, time] on the basis's grid."""

    def __init__(
        self,
        basis: Basis,
        macromolecule_table: str,
        settings: FitSettings,
        inserted: Tensor | None = None,
    ) -> None:
        """Prepare all that the spectra of one acquisition share.

        Args:
            basis: The metabolites, and perhaps measured macromolecules.
            macromolecule_table: The name of the macromolecules that are expected.
            settings: The range, and the limits of the iteration.
            inserted: The FID [time] of a reference peak that the spectra hold beside the basis.
        """
        super().__init__()
        self.settings = settings
        self.band = Band(basis.acquisition, *settings.range_ppm, settings.gaps_ppm)
        lines = typical_lines(macromolecule_table)
        model = SpectralModel(
            basis, lines, self.band, settings.prior_spread, inserted, settings.free_inositol_h2
        )
        self.search = ReferenceSearch(basis)
        self._brief_band = Band(
            basis.acquisition, *settings.range_ppm, settings.gaps_ppm, brief=True
        )
        self._use(model)

    def given(self, shared: Shared) -> Fitter:
        """A fitter for spectra that have `shared` in common. This one stays as it is."""
        fitter = copy.copy(self)
        fitter._modules = dict(self._modules)
        fitter._use(self.model.given(shared))
        return fitter.to(self.model.fids.device)

    def _use(self, model: SpectralModel) -> None:
        self.model, brief = model, self._brief_band
        fine = blocks.OwnShifts, blocks.OwnWidths, blocks.BasisVariations
        self._rough = Iteration(self.model.reduced(brief, without=fine), stiff_background=True)
        # Few spectra need any but this one, so the others are made when the first one does.
        self._full = nn.ModuleDict()
        self._full_iteration(narrow=False, towering=False)

    @torch.no_grad()
    def forward(self, fid: Tensor) -> FitState:
        """The finished fit of each FID, whatever its scale, shift and phase."""
        return self.refine(self.rough(self.start(fid)), self.settings.max_steps)

    def start(self, fid: Tensor) -> FitState:
        """A typical brain with the shift, phase and width of the reference search."""
        peak = torch.view_as_real(fid).abs().amax((1, 2)).clamp(min=_TINY)
        state, model = self.at(fid, self.search(fid / peak[:, None])), self.model
        model.amplitudes(state.parameters)[:] = model.amplitudes(model.priors.mean[None])
        return state

    def at(self, fid: Tensor, match: Reference) -> FitState:
        """A state with the shift, phase and width of `match`, and amplitudes of zero."""
        state, model = self.blank(fid, match.shift_hz), self.model
        model.part(state.parameters, "phase_rad")[:, 0] = match.phase_rad
        lorentz_hz = match.linewidth_hz - model.basis_linewidth_hz
        model.part(state.parameters, "lorentz_hz")[:, 0] = lorentz_hz
        return state

    def blank(self, fid: Tensor, shift_hz: Tensor) -> FitState:
        """A state whose parameters are all zero, for FIDs that lie `shift_hz` [spectrum] off."""
        time_s = self.model.acquisition.time_s(fid.device)[: self.band.kept]
        centred = fid[:, : len(time_s)] * voigt(time_s, -shift_hz)
        spectrum = self.band.spectrum(centred)
        unit = (spectrum.abs().mean(1) / self.model.typical_magnitude).clamp(min=_TINY)
        start, count = self.model.priors.start, len(self.model.metabolites)
        return FitState(
            spectrum / unit[:, None],
            self._brief_band.spectrum(centred) / unit[:, None],
            unit,
            shift_hz.clone(),
            parameters=start.new_zeros(len(fid), len(start)),
            variance_factors=start.square().repeat(len(fid), 1),
            determined=torch.zeros_like(unit),
            covariance=start.new_full((len(fid), count, count), torch.nan),
            residual=torch.full_like(spectrum, torch.nan),
            misfit=torch.full_like(unit, torch.nan),
            step_length=torch.full_like(unit, torch.inf),
        )

    def rough(self, state: FitState, steps: int = _ROUGH_STEPS) -> FitState:
        """Advance a fresh `state` in place by rough iterations."""
        everything = torch.arange(len(state.unit), device=state.unit.device)
        for _ in range(steps):
            self._iterate(state, everything, self._rough)
        state.step_length.fill_(torch.inf)
        return state

    def advance(self, state: FitState, steps: int | Tensor, to_go_on: bool = True) -> FitState:
        """Advance `state` in place by full iterations. A spectrum stops once it has converged.

        Args:
            state: The fits so far.
            steps: The most iterations, for all spectra or for each [spectrum].
            to_go_on: More may follow. If not, the last one need not update the priors.
        """
        left = torch.zeros_like(state.unit) + steps
        while (active := (left > 0) & (state.step_length > CONVERGED)).any():
            narrow, update = self._is_narrow(state.parameters), (left > 1) | to_go_on
            broad = self.model.part(state.parameters, LARGE_LIPIDS).any(1)
            kinds = torch.stack([narrow, broad, update], dim=1)
            for kind in kinds[active].unique(dim=0):
                is_narrow, towering, evidence = kind.tolist()
                rows = (active & (kinds == kind).all(1)).nonzero()[:, 0]
                self._iterate(state, rows, self._full_iteration(is_narrow, towering), evidence)
            left -= 1
        return state

    def refine(self, state: FitState, steps: int | Tensor) -> FitState:
        """`advance` for the last time."""
        return self.ended(self.advance(state, steps, to_go_on=False))

    def ended(self, state: FitState) -> FitState:
        """`state`, whose residual and misfit are set to those over the whole band."""
        if len(state.unit):
            state.residual.copy_(self.model.residual(state.parameters, state.spectrum))
            state.misfit.copy_(misfit(self.band, as_real(state.residual), state.determined))
        return state

    def concentrations(self, state: FitState) -> tuple[Tensor, Tensor]:
        """The amplitudes [spectrum, metabolite] in the data's units, and their covariance.

        Both are doubles, since the square of a scanner's unit can overflow a float.
        """
        unit = state.unit.double()[:, None]
        amplitudes = self.model.amplitudes(state.parameters)[:, : len(self.model.metabolites)]
        return amplitudes * unit, state.covariance * unit[..., None].square()

    def _full_iteration(self, narrow: bool, towering: bool) -> Iteration:
        """On the whole band for `narrow` lines, and with the signals of a broad start or not."""
        name = f"{narrow=} {towering=}"
        if name not in self._full:
            model = self.model.reduced(self.band if narrow else self._brief_band, towering=towering)
            self._full[name] = Iteration(model.to(self.model.fids.device))
        return cast(Iteration, self._full[name])

    def iteration_for(self, state: FitState) -> tuple[Iteration, Tensor]:
        """A full iteration that serves all these spectra, and their data on its band."""
        narrow = bool(self._is_narrow(state.parameters).any())
        iteration = self._full_iteration(narrow, towering=False)
        return iteration, self._data(state, iteration)

    def _data(self, state: FitState, iteration: Iteration) -> Tensor:
        return state.spectrum if iteration.model.band is self.band else state.brief_spectrum

    def _iterate(
        self, state: FitState, rows: Tensor, iteration: Iteration, evidence: bool = True
    ) -> None:
        if not len(rows):
            return
        size = _CPU_CHUNK * (2 if iteration is self._rough else 1)
        for chunk in rows.split(size if rows.is_cpu else len(rows)):
            part = state[chunk]
            iteration(part, self._data(part, iteration), evidence)
            state[chunk] = part

    def _is_narrow(self, x: Tensor) -> Tensor:
        """Whether the lines [spectrum] outlast the brief band.

        What a gap hides may be narrow too, and would leak out of it if it were cut short.
        """
        model = self.model
        end_s = x.new_full((1,), self._brief_band.kept * model.acquisition.dwell_s)
        lorentz_hz = model.part(x, "lorentz_hz")[:, 0] + model.basis_linewidth_hz
        gauss_hz = model.part(x, "gauss_hz_squared")[:, 0].clamp(min=0).sqrt()
        lasting = voigt_decay(end_s, lorentz_hz, gauss_hz)[:, 0] > _DECAYED
        return lasting | bool(self.settings.gaps_ppm)
