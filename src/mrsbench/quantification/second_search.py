"""Fitting a spectrum again from other frequencies, where the first search may have misled the fit.

The first search looks for a brain. Large lipids can pass for its NAA, and a lone singlet for any of
several metabolites. Here the fit starts from each of a few distinct matches, and their residuals
decide.
"""

from functools import cached_property

import torch
from torch import Tensor

from mrsbench.fitting.fitter import FitState, Fitter
from mrsbench.physics.basis import Basis
from mrsbench.physics.measures import noise_sd
from mrsbench.preprocessing.referencing import SAME_SHIFT_PPM, Reference, ReferenceSearch
from mrsbench.quantification.quality import Quality

_CANDIDATES = 4
# A fit that leaves less than this many times the noise has missed no clear peak.
_LEAVES_A_PEAK = 1.12
# A match is tried if it stands this many SDs clear of the noise, and reaches this share of the
# best one's score.
_CLEAR_MATCH = 6
_RIVAL_SHARE = 0.3
# Residual variances within this factor do not tell two fits apart.
_EQUALLY_GOOD = 1.1
# At a known temperature the peaks lie this close to their places. A fit that has them there wins
# unless another leaves a residual variance that is smaller by this factor.
_EXPECTED_PPM = 0.08
_FAR_BETTER = 2.0
# A fit is given up if it leaves this many times the first one's variance after these steps.
_HOPELESS, _ROUGH_STEPS, _TRIAL_STEPS = 3.0, 3, 2


class SecondSearch:
    """For the FIDs of one basis and its fitter."""

    def __init__(self, basis: Basis, fitter: Fitter, device: torch.device | str) -> None:
        self._basis, self._fitter, self._device = basis, fitter, device

    @torch.no_grad()
    def __call__(
        self, fid: Tensor, state: FitState, quality: Quality, lone: Tensor, at_known_shift: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Replace fits in `state` by better ones. Only spectra with a rival match cost a fit.

        Args:
            fid: [spectrum, time].
            state: The first fits.
            quality: Theirs.
            lone: [spectrum], the first fit rests on a single metabolite.
            at_known_shift: [spectrum], the temperature is known, and with it where the peaks lie.

        Returns:
            Which spectra were fitted again, and which fit equally well at two distinct shifts.
        """
        again, tied, flags = torch.zeros_like(lone), torch.zeros_like(lone), quality.flags
        failed = ~quality.is_brain
        doubtful = (failed | flags["poor_fit"] | flags["lipid"]) & ~(
            quality.residual < _LEAVES_A_PEAK
        )
        rows = (doubtful | lone).nonzero()[:, 0]
        if not len(rows):
            return again, tied
        peak = torch.view_as_real(fid[rows]).abs().amax((1, 2)).clamp(min=1e-30)
        unit_fid, acquisition = fid[rows] / peak[:, None], self._basis.acquisition
        found = self._search.candidates(unit_fid, _CANDIDATES)
        noise_variance = noise_sd(unit_fid, acquisition).square() / acquisition.points
        tried = found.score > _CLEAR_MATCH**2 * noise_variance[:, None]
        tried &= found.score > _RIVAL_SHARE * found.score[:, :1]
        distance_ppm = found.shift_hz / acquisition.frequency_mhz - self._ppm(state)[rows, None]
        # A volume has hundreds of voxels of scalp, so under lipids few matches are tried.
        in_place = found.shift_hz.abs() < _EXPECTED_PPM * acquisition.frequency_mhz
        tried[:, 1:] &= in_place[:, 1:] | ~flags["lipid"][rows, None]
        tried &= failed[rows, None] | (distance_ppm.abs() > SAME_SHIFT_PPM)
        if not tried.any():
            return again, tied

        owners = rows[tried.nonzero()[:, 0]]
        fits = self._fit(fid[owners], found, tried, state[owners])
        for row in owners.unique().tolist():
            own = (owners == row).nonzero()[:, 0]
            first, others = state[row : row + 1], fits[own]
            variance = torch.cat([_variance(first, first), _variance(others, first)])
            ppm = torch.cat([self._ppm(first), self._ppm(others)])
            best, tied[row] = _choose(variance, ppm, bool(at_known_shift[row]))
            if best:
                state[owners[own[:1]]], again[row] = others[best - 1 : best], True
        return again, tied

    def is_displaced(self, state: FitState) -> Tensor:
        """Whether a fit [spectrum] has its peaks far from where they lie at body temperature."""
        return self._ppm(state).abs() > _EXPECTED_PPM

    @cached_property
    def _search(self) -> ReferenceSearch:
        return ReferenceSearch(self._basis, second=True).to(self._device)

    def _fit(self, fid: Tensor, found: Reference, tried: Tensor, first: FitState) -> FitState:
        """A fit from a wrong match never converges, so only those that promise are finished."""
        fitter, model = self._fitter, self._fitter.model
        state = fitter.blank(fid, found.shift_hz[tried])
        model.part(state.parameters, "phase_rad")[:, 0] = found.phase_rad[tried]
        lorentz_hz = found.linewidth_hz[tried] - model.basis_linewidth_hz
        model.part(state.parameters, "lorentz_hz")[:, 0] = lorentz_hz
        state = fitter.ended(fitter.advance(fitter.rough(state, _ROUGH_STEPS), _TRIAL_STEPS))
        hopeless = _variance(state, first) > _HOPELESS * _variance(first, first)
        return fitter.refine(state, torch.where(hopeless, 0, fitter.settings.max_steps))

    def _ppm(self, state: FitState) -> Tensor:
        """The whole shift [spectrum] that a fit found."""
        fine_hz = self._fitter.model.part(state.parameters, "shift_hz")[:, 0]
        return (state.coarse_shift_hz + fine_hz) / self._basis.acquisition.frequency_mhz


def _variance(state: FitState, first: FitState) -> Tensor:
    """The residual variances of fits, in the unit of their spectrum's first one."""
    return (state.misfit * (state.unit / first.unit).square()).nan_to_num(torch.inf)


def _choose(variance: Tensor, shift_ppm: Tensor, at_known_shift: bool) -> tuple[int, bool]:
    """The best of one spectrum's fits, and whether one at another shift is as good."""
    expected = (shift_ppm.abs() < _EXPECTED_PPM) & (variance < _FAR_BETTER * variance.min())
    if at_known_shift and expected.any():
        variance = variance.masked_fill(~expected, torch.inf)
    equal = variance <= _EQUALLY_GOOD * variance.min()
    best = int(shift_ppm.abs().nan_to_num(1).masked_fill(~equal, torch.inf).argmin())
    return best, bool((equal & ((shift_ppm - shift_ppm[best]).abs() > SAME_SHIFT_PPM)).any())
