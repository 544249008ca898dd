"""Linear-combination modelling of many spectra at once."""

from dataclasses import dataclass, fields
from typing import Self

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mrsbench.fitting.band import Band
from mrsbench.fitting.model import SpectralModel
from mrsbench.fitting.solver import Step, bounded_step
from mrsbench.physics.basis import Basis
from mrsbench.physics.macromolecules import line_table
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.referencing import ReferenceSearch
from mrsbench.simulation.ranges import Positive, Range

# Jacobians of this many spectra stay in a CPU's last cache.
_CPU_CHUNK = 32
# A fit has converged when a step's squared length is below this, in standard deviations.
_CONVERGED = 0.5
# Of the spectrum's RMS, so that a noise-free simulation can be fitted too.
_LEAST_NOISE = 2e-3


@dataclass(frozen=True)
class FitSettings:
    """`prior_spread` is the scale of each amplitude's heavy-tailed prior over its typical value."""

    range_ppm: Range = (0.2, 4.2)
    max_steps: PositiveInt = 20
    prior_spread: Positive = 3.0


@dataclass(frozen=True)
class FitState:
    """The first axis counts spectra. Each was divided by `unit` and moved by `-coarse_shift_hz`.

    `covariance` is that of the metabolites, and `misfit` the residual's variance per FID sample.
    """

    spectrum: Tensor
    unit: Tensor
    coarse_shift_hz: Tensor
    parameters: Tensor
    variance_factors: Tensor
    covariance: Tensor
    misfit: Tensor
    step_length: Tensor

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __setitem__(self, rows: Tensor, other: Self) -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(other, field.name)


class Fitter(nn.Module):
    """Penalised least squares by Gauss-Newton, with the penalties chosen by their evidence."""

    background_gram: Tensor

    def __init__(
        self,
        basis: Basis,
        macromolecule_table: str,
        settings: FitSettings,
        inserted: Tensor | None = None,
    ) -> None:
        """`inserted` is the FID of a reference peak that the spectra hold beside the basis."""
        super().__init__()
        self.settings = settings
        self.band = Band(basis.acquisition, *settings.range_ppm)
        lines = line_table(macromolecule_table)
        self.model = SpectralModel(basis, lines, self.band, settings.prior_spread, inserted)
        self.search = ReferenceSearch(basis)
        rows = self.model.background_rows
        self.register_buffer("background_gram", rows @ rows.T, persistent=False)

    @torch.no_grad()
    def forward(self, fid: Tensor) -> FitState:
        return self.refine(self.start(fid), self.settings.max_steps)

    def start(self, fid: Tensor) -> FitState:
        """Shift, phase and width from the reference search, and no amplitudes yet."""
        peak = torch.view_as_real(fid).abs().amax((1, 2)).clamp(min=1e-30)
        found = self.search(fid / peak[:, None])
        state = self.blank(fid, found.shift_hz)
        model, x = self.model, state.parameters
        model.part(x, "phase_rad")[:, 0] = found.phase_rad
        model.part(x, "lorentz_hz")[:, 0] = found.linewidth_hz - model.basis_linewidth_hz
        return state

    def blank(self, fid: Tensor, shift_hz: Tensor) -> FitState:
        """A state whose parameters are all zero."""
        time_s = self.model.acquisition.time_s(fid.device)[: self.band.kept]
        spectrum = self.band.spectrum(fid[:, : len(time_s)] * voigt(time_s, -shift_hz))
        typical = self.model.typical_magnitude
        unit = (spectrum.abs().mean(1) / typical).clamp(min=1e-30)
        start, count = self.model.priors.start, len(self.model.metabolites)
        return FitState(
            spectrum / unit[:, None],
            unit,
            shift_hz.clone(),
            parameters=start.new_zeros(len(fid), len(start)),
            variance_factors=start.square().repeat(len(fid), 1),
            covariance=start.new_full((len(fid), count, count), torch.nan),
            misfit=torch.full_like(unit, torch.nan),
            step_length=torch.full_like(unit, torch.inf),
        )

    def refine(self, state: FitState, steps: int) -> FitState:
        """Advance `state` in place. A spectrum leaves the batch once it has converged."""
        chunk = _CPU_CHUNK if state.unit.is_cpu else len(state.unit)
        for _ in range(steps):
            active = (state.step_length > _CONVERGED).nonzero()[:, 0]
            if not len(active):
                break
            for rows in active.split(chunk):
                state[rows] = self._advance(state[rows])
        return state

    def concentrations(self, state: FitState) -> tuple[Tensor, Tensor]:
        """The metabolites' amplitudes in the data's units, and their covariance, in doubles."""
        unit = state.unit.double()[:, None]
        amplitudes = self.model.amplitudes(state.parameters)[:, : len(self.model.metabolites)]
        return amplitudes * unit, state.covariance * unit[..., None].square()

    def _advance(self, state: FitState) -> FitState:
        model, priors, x = self.model, self.model.priors, state.parameters
        residual, jacobian = model.linearise(x, state.spectrum)
        curvature, gradient = self._normal_equations(jacobian, residual)
        size = model.size(x)
        mean, sd = priors.moments(torch.where(size > 0, size.clamp(min=0.01), 1.0))
        precision = 1 / (sd.square() * state.variance_factors)

        # Until a step has measured it, the noise is taken as a tenth of the spectrum.
        power = state.spectrum.abs().square().mean(1)
        noise = torch.where(state.misfit.isnan(), 0.01 * power, state.misfit * self.band.kept)
        noise = (noise.maximum(_LEAST_NOISE**2 * power) * self.band.oversampling)[:, None]
        curvature /= noise[..., None]
        damping = priors.reach**-2
        curvature.diagonal(dim1=1, dim2=2).add_(precision + damping)
        least_change = (priors.lowest - x)[:, -priors.bounded :]
        step = bounded_step(curvature, gradient / noise + precision * (mean - x), least_change)

        x = x + step.change
        # The macromolecules' many parameters come first. Their prior hardly adapts, so a rough
        # variance will do for them, which saves most of the inversion.
        rough = priors.slices["macromolecule_variation"].stop
        root = step.covariance_root(rough)
        diagonal = step.factor.diagonal(dim1=1, dim2=2)[:, :rough]
        variance = torch.cat([diagonal**-2, torch.linalg.vecdot(root, root, dim=1)], dim=1)
        determined = (1 - variance * precision).clamp(min=0)
        elements = model.amplitudes(x).shape[1]
        root = root[:, -elements:, -elements:][..., : len(model.metabolites)]
        misfit = self._misfit(residual, jacobian, step, determined.sum(1))
        return FitState(
            state.spectrum,
            state.unit,
            state.coarse_shift_hz,
            x,
            priors.variance_factors((x - mean) / sd, determined),
            root.mT @ root,
            misfit,
            step.length,
        )

    def _normal_equations(self, jacobian: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        fixed = self.model.background_rows
        count, size = len(fixed), len(fixed) + jacobian.shape[1]
        cross = jacobian @ fixed.T
        curvature = jacobian.new_empty(len(jacobian), size, size)
        curvature[:, :count, :count] = self.background_gram
        curvature[:, count:, :count] = cross
        curvature[:, :count, count:] = cross.mT
        curvature[:, count:, count:] = jacobian @ jacobian.mT
        gradient = torch.cat([residual @ fixed.T, (residual[:, None] @ jacobian.mT)[:, 0]], dim=1)
        return curvature, gradient

    def _misfit(self, residual: Tensor, jacobian: Tensor, step: Step, fitted: Tensor) -> Tensor:
        """The variance per sample of the residual that the step should leave."""
        fixed, band = self.model.background_rows, self.band
        linear, other = step.change.tensor_split([len(fixed)], dim=1)
        left = residual - linear @ fixed - (other[:, None] @ jacobian)[:, 0]
        dof = (residual.shape[1] - fitted * band.oversampling).clamp(min=0.1 * residual.shape[1])
        return left.square().sum(1) / dof / band.kept
