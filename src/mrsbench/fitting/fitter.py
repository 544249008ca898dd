"""The objective of the fit, and the iteration that minimises it.

For a spectrum with the residual r(x) of `model`, the fit seeks the most probable parameters x:

    minimise  |r(x)|^2 / (2 sigma^2) + sum_i (x_i - mean_i)^2 p_i / 2,    with x >= lowest

The prior precisions p_i = 1 / (f_i sd_i^2) and the noise variance sigma^2 are not known, so each
iteration updates all three in turn. With J the Jacobian of the model and P = diag(p):

1. Parameters, by a bounded Gauss-Newton step d (`solver`). D damps the steps of the parameters in
   which the model is far from linear, as in Levenberg and Marquardt's method.

       H = J' J / sigma^2 + P + D
       g = J' r / sigma^2 + P (mean - x)

2. Variance factors f, by their evidence (`priors`), from how far the data fix each parameter:

       gamma_i = 1 - p_i (H^-1)_ii

3. Noise, from the residual that the step leaves over n real numbers:

       sigma^2 = |r - J d|^2 / (n - sum(gamma))

Updates 2 and 3 are MacKay's (Neural Computation 1992;4:415). At the end H^-1 is the covariance of
the parameters: the Cramér-Rao bound of the model with its priors.
"""

from dataclasses import dataclass, fields
from typing import Self

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mrsbench.fitting.background import MACROMOLECULE_VARIATION
from mrsbench.fitting.band import Band
from mrsbench.fitting.model import SpectralModel
from mrsbench.fitting.solver import Step, bounded_step
from mrsbench.physics.basis import Basis
from mrsbench.physics.macromolecules import typical_lines
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.referencing import ReferenceSearch
from mrsbench.simulation.ranges import Positive, Range

# Jacobians of this many spectra stay in a CPU's last cache.
_CPU_CHUNK = 32
# A fit has converged when a step's squared length is below this, in standard deviations.
_CONVERGED = 0.5
# The noise's share of the spectrum's power, until a step has measured it.
_FIRST_NOISE_POWER = 0.01
# Of the spectrum's RMS, so that a noise-free simulation can be fitted too.
_LEAST_NOISE = 2e-3
# Of a typical brain's signal. Relative priors would collapse onto a spectrum of pure noise.
_LEAST_SIZE = 0.01
# Of a typical brain's. Some variation stays where the table's own shape finds nothing to fit.
_MACROMOLECULE_LEVELS = (0.5, 4.0)
# The share of the points that counts as free however many parameters the data fix.
_LEAST_FREE_SHARE = 0.1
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
    """

    range_ppm: Range = (0.2, 4.2)
    max_steps: PositiveInt = 20
    prior_spread: Positive = 3.0
    gaps_ppm: tuple[Range, ...] = ()


@dataclass(frozen=True)
class FitState:
    """Where the fits of some spectra stand. Indexing selects spectra.

    Attributes:
        spectrum: The data [spectrum, point], divided by `unit` and moved by `-coarse_shift_hz`.
        unit: [spectrum], the scale that gives the data the size of a typical brain's.
        coarse_shift_hz: [spectrum], the shift that the reference search found.
        parameters: x [spectrum, parameter].
        variance_factors: f [spectrum, parameter].
        covariance: [spectrum, metabolite, metabolite], of the metabolites' amplitudes.
        misfit: [spectrum], the residual's variance in the real part of one FID sample.
        step_length: [spectrum], the last step's squared length in SDs.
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
    """Fits many spectra at once. `fid` is always complex [spectrum, time] on the basis's grid."""

    background_gram: Tensor  # the background's part of J' J, which never changes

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
        self.model = SpectralModel(basis, lines, self.band, settings.prior_spread, inserted)
        self.search = ReferenceSearch(basis)
        rows = self.model.background_rows
        self.register_buffer("background_gram", rows @ rows.T, persistent=False)

    @torch.no_grad()
    def forward(self, fid: Tensor) -> FitState:
        """The finished fit of each FID, whatever its scale, shift and phase."""
        return self.refine(self.start(fid), self.settings.max_steps)

    def start(self, fid: Tensor) -> FitState:
        """A state with the shift, phase and width of the reference search, and no amplitudes."""
        peak = torch.view_as_real(fid).abs().amax((1, 2)).clamp(min=_TINY)
        found = self.search(fid / peak[:, None])
        state = self.blank(fid, found.shift_hz)
        model, x = self.model, state.parameters
        model.part(x, "phase_rad")[:, 0] = found.phase_rad
        model.part(x, "lorentz_hz")[:, 0] = found.linewidth_hz - model.basis_linewidth_hz
        return state

    def blank(self, fid: Tensor, shift_hz: Tensor) -> FitState:
        """A state whose parameters are all zero, for FIDs that lie `shift_hz` [spectrum] off."""
        time_s = self.model.acquisition.time_s(fid.device)[: self.band.kept]
        spectrum = self.band.spectrum(fid[:, : len(time_s)] * voigt(time_s, -shift_hz))
        unit = (spectrum.abs().mean(1) / self.model.typical_magnitude).clamp(min=_TINY)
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
        """Advance `state` in place by up to `steps`. A spectrum stops once it has converged."""
        chunk = _CPU_CHUNK if state.unit.is_cpu else len(state.unit)
        for _ in range(steps):
            active = (state.step_length > _CONVERGED).nonzero()[:, 0]
            if not len(active):
                break
            for rows in active.split(chunk):
                state[rows] = self._iterate(state[rows])
        return state

    def concentrations(self, state: FitState) -> tuple[Tensor, Tensor]:
        """The amplitudes [spectrum, metabolite] in the data's units, and their covariance.

        Both are doubles, since the square of a scanner's unit can overflow a float.
        """
        unit = state.unit.double()[:, None]
        amplitudes = self.model.amplitudes(state.parameters)[:, : len(self.model.metabolites)]
        return amplitudes * unit, state.covariance * unit[..., None].square()

    def _iterate(self, state: FitState) -> FitState:
        """The three updates of the module's docstring."""
        model, priors, x = self.model, self.model.priors, state.parameters
        size = model.size(x)
        size = torch.where(size > 0, size.clamp(min=_LEAST_SIZE), 1.0)
        mean, sd = priors.moments(size)
        # Macromolecules vary by a share of their own amplitude, which may be far from typical.
        model.part(sd, MACROMOLECULE_VARIATION).mul_(self._macromolecule_level(x, size)[:, None])
        precision = 1 / (sd.square() * state.variance_factors)
        noise_variance = self._noise_variance(state)[:, None]

        residual, jacobian = model.linearise(x, state.spectrum)
        curvature, gradient = self._normal_equations(jacobian, residual)
        curvature /= noise_variance[..., None]
        curvature.diagonal(dim1=1, dim2=2).add_(precision + priors.trusted_step**-2)
        gradient = gradient / noise_variance + precision * (mean - x)
        step = bounded_step(curvature, gradient, (priors.lowest - x)[:, -priors.bounded :])
        x = x + step.change

        variance, covariance = self._uncertainty(step)
        determined = (1 - variance * precision).clamp(min=0)
        return FitState(
            state.spectrum,
            state.unit,
            state.coarse_shift_hz,
            x,
            priors.variance_factors((x - mean) / sd, determined),
            covariance,
            self._misfit(residual, jacobian, step, determined.sum(1)),
            step.length,
        )

    def _macromolecule_level(self, x: Tensor, size: Tensor) -> Tensor:
        """[spectrum]: macromolecules over metabolites, as a multiple of a typical brain's."""
        amplitude = self.model.amplitudes(x)[:, len(self.model.metabolites)]
        return torch.where(self.model.size(x) > 0, amplitude / size, 1.0).clamp(
            *_MACROMOLECULE_LEVELS
        )

    def _noise_variance(self, state: FitState) -> Tensor:
        """sigma^2 [spectrum], raised so that points which zero-filling made do not count."""
        power = state.spectrum.abs().square().mean(1)
        measured = state.misfit * self.band.kept
        variance = torch.where(measured.isnan(), _FIRST_NOISE_POWER * power, measured)
        return variance.maximum(_LEAST_NOISE**2 * power) * self.band.oversampling

    def _normal_equations(self, jacobian: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """J' J and J' r, where J is the background's constant rows followed by `jacobian`."""
        constant = self.model.background_rows
        count, size = len(constant), len(constant) + jacobian.shape[1]
        cross = jacobian @ constant.T
        curvature = jacobian.new_empty(len(jacobian), size, size)
        curvature[:, :count, :count] = self.background_gram
        curvature[:, count:, :count] = cross
        curvature[:, :count, count:] = cross.mT
        curvature[:, count:, count:] = jacobian @ jacobian.mT
        gradient = [residual @ constant.T, (residual[:, None] @ jacobian.mT)[:, 0]]
        return curvature, torch.cat(gradient, dim=1)

    def _uncertainty(self, step: Step) -> tuple[Tensor, Tensor]:
        """The diagonal of H^-1 [spectrum, parameter], and its block for the metabolites."""
        root, elements = step.covariance_root(), len(self.model.elements)
        variance = torch.linalg.vecdot(root, root, dim=1)
        root = root[:, -elements:, -elements:][..., : len(self.model.metabolites)]
        return variance, root.mT @ root

    def _misfit(self, residual: Tensor, jacobian: Tensor, step: Step, determined: Tensor) -> Tensor:
        """Update 3, for one FID sample. `determined` [spectrum] is sum(gamma)."""
        constant, band = self.model.background_rows, self.band
        points = residual.shape[1] * band.counted_share
        of_background, of_blocks = step.change.tensor_split([len(constant)], dim=1)
        left = residual - of_background @ constant - (of_blocks[:, None] @ jacobian)[:, 0]
        free = (points - determined * band.oversampling).clamp(min=_LEAST_FREE_SHARE * points)
        return left.square().sum(1) / free / band.kept
