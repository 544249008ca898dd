"""How far each spectrum is fitted. A spectrum leaves the cascade as soon as nothing is in doubt.

1. **A start**: the matched filter's, or a method's own proposal, settled by rough iterations.
2. **A few full iterations**, which are enough for a plain brain spectrum.
3. **On to convergence**, where those leave a doubt. If the fit gives the numbers, the doubt is
   about them (a `FirstFit`). If a network does, it is about the flags (`Cascade.align`).
4. **Other starts**, where the first may have misled the fit. The matched filter looks for a brain:
   large lipids can pass for its NAA, and a single peak for any of several metabolites. Under
   lipids, a peak that may be one, or another towering signal, these are `broad_start`s. In a
   phantom, each of the main lines starts where the data have it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import torch
from torch import Tensor

from mrsbench.fitting.blocks import OwnShifts
from mrsbench.fitting.broad_start import BroadStart
from mrsbench.fitting.diagnosis import (
    BROAD_PPM,
    LOW_SNR,
    POOR_RESIDUAL,
    REFERENCE_SDS,
    Diagnosis,
    diagnose,
    shift_ppm,
)
from mrsbench.fitting.fitter import CONVERGED, FitState, Fitter
from mrsbench.physics.basis import Basis
from mrsbench.physics.measures import noise_sd
from mrsbench.preprocessing.referencing import (
    SAME_SHIFT_PPM,
    Reference,
    ReferenceSearch,
    is_for_phantoms,
    own_shifts_hz,
)
from mrsbench.rows import Rows

# An amplitude's prior yields step by step. Once it has widened by this factor, as for the lactate
# of a tumour, the steps go on until they converge.
_UNUSUAL = 1.5
# In SDs. A last step that moved no metabolite further leaves under 1% of the ratios more than a
# quarter of an SD from where they converge.
_SETTLED = 0.15
# In SDs. A few steps leave the baseline's priors loose, so a weak signal would pass for none.
_CLEAR_SIGNAL = 6
# In SDs. Wide lines that stand so clear and leave only noise come of a poor shim, and of no lipid.
_SURE_SIGNAL = 10
# A last step of this squared length, in SDs, tells of a bad start.
_FAR_OFF = 600
# One full step gives part of the lipids to the baseline, and is less sure of tCr. So it settles
# the flags only if the lipids' share and tCr's SDs stay this far within their limits.
_FEW_LIPIDS, _CLEAR_REFERENCE = 0.25, 4

# A fit that leaves less than this many times the noise has missed no clear peak.
_LEAVES_A_PEAK = 1.12
# Of so many matches, those are tried that stand this many SDs clear of the noise, and reach this
# share of the best one's score.
_CANDIDATES, _CLEAR_MATCH, _RIVAL_SHARE = 4, 6, 0.3
# Another start is given up if it leaves this many times the first fit's variance after these steps.
_FAR_WORSE, _TRIAL_ROUGH_STEPS, _TRIAL_STEPS = 3.0, 3, 2
# The factor on the prior SD of the metabolites' own shifts with which a phantom starts again.
_MOVED_LINES = 10
# Residual variances within this factor do not tell two fits apart.
_EQUALLY_GOOD = 1.1
# Nor do metabolites that stand more SDs clear, by less than this factor.
_CLEARER = 1.25
# At a known temperature the peaks lie this close to their places. A fit that has them there wins
# unless another leaves a residual variance that is smaller by this factor.
IN_PLACE_PPM, _FAR_BETTER = 0.08, 2.0


# Steps 1 to 3 for the FIDs [spectrum, time] of a fitter's grid, at any scale.
FirstFit = Callable[[Fitter, Tensor], FitState]


class _Start(Enum):
    """The kinds of other start. Each is made at the matches of a second search."""

    PLAIN = auto()
    BROAD = auto()
    MOVED_LINES = auto()


@dataclass(frozen=True)
class Fits(Rows):
    """What the cascade makes of some FIDs [spectrum, time].

    Attributes:
        finished: [spectrum], the fit can give numbers. It is false for one that only aligns.
        shift_known: [spectrum], the temperature is known, and with it where the peaks should lie.
        tied: [spectrum], a fit at another shift is as good.
        suspects_lipids: [spectrum], it has lipids, a peak that may be one, or a towering signal.
        glanced: [spectrum], it was not fitted, and `state` holds a network's numbers (`glance`).
        ghost_removed: [spectrum], an echo was taken off `fid` (`ghosts`).
        echo_covariance: What that adds to `state.covariance`.
    """

    fid: Tensor
    state: FitState
    diagnosis: Diagnosis
    finished: Tensor
    shift_known: Tensor
    tied: Tensor
    suspects_lipids: Tensor
    glanced: Tensor
    ghost_removed: Tensor
    echo_covariance: Tensor

    @staticmethod
    def of(fid: Tensor, state: FitState, found: Diagnosis, shift_known: bool) -> Fits:
        """Finished fits, of which nothing more is known."""
        no, nothing = torch.zeros_like(found.detected), torch.zeros_like(state.covariance)
        return Fits(fid, state, found, ~no, no | shift_known, no.clone(), no, no, no, nothing)


def to_convergence(fitter: Fitter, fid: Tensor) -> FitState:
    """The `FirstFit` that takes every spectrum to be in doubt."""
    return fitter(fid)


@torch.no_grad()
def until_settled(fitter: Fitter, fid: Tensor) -> FitState:
    """The `FirstFit` that stops once a step has hardly moved any metabolite of a plain spectrum."""
    return _settled(fitter, fid, fitter.rough(fitter.start(fid)))


def _settled(fitter: Fitter, fid: Tensor, state: FitState) -> FitState:
    """`state`, advanced in place until its metabolites have settled, or else until it converges."""
    model = fitter.model
    count, noise_variance = len(model.metabolites), _noise_variance(fitter, state, fid)
    going = torch.ones_like(state.unit, dtype=torch.bool)
    for _ in range(fitter.settings.max_steps):
        before = model.amplitudes(state.parameters)[:, :count].clone()
        fitter.advance(state, going)
        change = model.amplitudes(state.parameters)[:, :count] - before
        moved = change.square() > _SETTLED**2 * state.covariance.diagonal(dim1=1, dim2=2)
        going &= moved.any(1) | _is_astray(fitter, state, noise_variance)
        if not (going & (state.step_length > CONVERGED)).any():
            break
    return fitter.ended(state)


@torch.no_grad()
def from_proposal(
    fitter: Fitter, fid: Tensor, proposal: FitState, steps: int, poor_residual: float
) -> FitState:
    """Steps 1 to 3 from a method's own start, which saves a rough iteration.

    Args:
        fitter, fid: As for a `FirstFit`.
        proposal: The start, which is advanced in place.
        steps: The full iterations that a plain spectrum gets.
        poor_residual: A spectrum that is left with this many times the noise gets one more.
    """
    noise_variance = _noise_variance(fitter, proposal, fid)
    state = fitter.advance(fitter.rough(proposal, 1), steps - 1)
    poor = ~(state.misfit <= poor_residual**2 * noise_variance)
    unusual = fitter.model.amplitudes(state.variance_factors).amax(1) > _UNUSUAL
    state = fitter.refine(state, torch.where(unusual, fitter.settings.max_steps, 1 + poor))
    # The proposal itself may be at fault, so a fit that is astray does not go on from it.
    if len(rows := _is_astray(fitter, state, noise_variance).nonzero()[:, 0]):
        state[rows] = fitter(fid[rows])
    return state


def _is_astray(fitter: Fitter, state: FitState, noise_variance: Tensor) -> Tensor:
    """Whether a fit [spectrum] has a weak signal, a poor residual or a long way to go."""
    clear = fitter.model.significance(state.parameters, state.covariance) > _CLEAR_SIGNAL
    near = (state.step_length < _FAR_OFF) & (state.misfit < POOR_RESIDUAL**2 * noise_variance)
    return ~(clear & near)


def _noise_variance(fitter: Fitter, state: FitState, fid: Tensor) -> Tensor:
    acquisition = fitter.model.acquisition
    return noise_sd(fid / state.unit[:, None], acquisition).square() / acquisition.points


class Cascade:
    """For FIDs on the grid of `basis`, which `fitter` fits."""

    def __init__(self, basis: Basis, fitter: Fitter) -> None:
        self._basis, self._fitter = basis, fitter

    @torch.no_grad()
    def finish(self, fid: Tensor, state: FitState, shift_known: bool = False) -> Fits:
        """Step 4, after the first fit of `fid` [spectrum, time] gave `state`."""
        fits = self._diagnosed(fid, state, shift_known)
        if is_for_phantoms(self._basis):
            fits = self._restarted(fits, _has_failed(fits.diagnosis), _Start.MOVED_LINES)
        found, state = fits.diagnosis, fits.state
        weak = ~found.explained | found.poor | found.one_metabolite
        weak |= ~(found.reference_sds > REFERENCE_SDS)
        sds = self._fitter.model.significance(state.parameters, state.covariance)
        wide = found.linewidth_hz > BROAD_PPM * self._basis.acquisition.frequency_mhz
        sound = (sds > _SURE_SIGNAL) & (found.residual < _LEAVES_A_PEAK)
        weak |= (sds < _CLEAR_SIGNAL) | (wide & ~sound)
        broad = found.has_lipids | found.may_hide_lipids
        if weak.any():
            broad[weak] |= self._broad_start.towers(fid[weak])
        # Lipids mark living tissue, and so tell its temperature.
        fits = replace(fits, shift_known=fits.shift_known | found.has_lipids, suspects_lipids=broad)
        misled = (_has_failed(found) | found.one_metabolite) & ~broad
        return self._restarted(self._restarted(fits, broad, _Start.BROAD), misled, _Start.PLAIN)

    @torch.no_grad()
    def align(self, fid: Tensor, shift_known: bool, in_doubt: Callable[[Fits], Tensor]) -> Fits:
        """All four steps, for a network, which needs only aligned spectra and their flags.

        One full iteration gives both for a plain spectrum. It leaves a larger residual than a
        finished fit, so the flags that rest on the residual need no margin.

        Args:
            fid: Complex [spectrum, time].
            shift_known: The peaks are known to lie where they do at body temperature.
            in_doubt: Tells which other spectra [spectrum] are to be fitted to the end.
        """
        fitter = self._fitter
        # Rough steps alone take some baseline for line shape, which costs the network accuracy.
        state = fitter.ended(fitter.advance(fitter.rough(fitter.start(fid)), 1))
        fits = self._diagnosed(fid, state, shift_known)
        found, fits = fits.diagnosis, replace(fits, finished=~fits.finished)
        doubt = ~found.explained | found.poor | found.ghost | found.one_metabolite
        doubt |= (found.snr < LOW_SNR) | (found.lipid_share > _FEW_LIPIDS) | found.may_hide_lipids
        doubt |= ~(found.reference_sds > _CLEAR_REFERENCE)
        return self.go_on(fits, doubt | in_doubt(fits))

    @torch.no_grad()
    def go_on(self, fits: Fits, wanted: Tensor | bool = True) -> Fits:
        """`fits`, with the `wanted` ones [spectrum] that are not finished taken on to the end."""
        rows = (wanted & ~fits.finished).nonzero()[:, 0]
        if not len(rows):
            return fits
        fitter, state = self._fitter, fits.state[rows]
        if (fresh := fits.glanced[rows]).any():
            state[fresh] = fitter.rough(state[fresh])
        state = _settled(fitter, fits.fid[rows], state)
        shift_known = bool(fits.shift_known[rows].all())
        return fits.with_rows(rows, self.finish(fits.fid[rows], state, shift_known))

    def _diagnosed(self, fid: Tensor, state: FitState, shift_known: bool) -> Fits:
        return Fits.of(fid, state, diagnose(self._fitter.model, state, fid), shift_known)

    def _restarted(self, fits: Fits, wanted: Tensor, start: _Start) -> Fits:
        """`fits`, with the `wanted` ones [spectrum] tried from other starts of that kind."""
        rows = wanted.nonzero()[:, 0]
        return fits.with_rows(rows, self._best_fits(fits[rows], start)) if len(rows) else fits

    def _best_fits(self, fits: Fits, start: _Start) -> Fits:
        """The best fit of each spectrum. Only one with a rival match costs another."""
        matches, tried = self._rival_matches(fits, start)
        if not tried.any():
            return fits
        model, first, owners = self._fitter.model, fits.state, tried.nonzero()[:, 0]
        rivals = self._trial_fits(fits.fid[owners], matches[tried], first[owners], start)
        if start is _Start.BROAD:
            rivals.misfit[~self._has_earned_its_place(rivals, fits[owners])] = torch.inf
        for row in owners.unique().tolist():
            own = FitState.join([first[[row]], rivals[owners == row]])
            variance = _variance(own, own[:1])
            if start is _Start.BROAD and variance[1:].min() <= _EQUALLY_GOOD * variance[0]:
                variance[0] = torch.inf  # It is sure of lactate without having tried large lipids.
            best, tied = _choose(variance, shift_ppm(model, own), bool(fits.shift_known[row]))
            first[[row]], fits.tied[row] = own[[best]], tied
        return replace(fits, diagnosis=diagnose(model, first, fits.fid))

    def _has_earned_its_place(self, broad: FitState, first: Fits) -> Tensor:
        """Whether each fit from a broad start [spectrum] may replace its `first` one.

        Wide lines on macromolecules tower too. So if nothing else speaks for lipids, a fit with
        more freedom must leave less, show the metabolites more clearly, or find a missing tCr.
        """
        model, found = self._fitter.model, first.diagnosis
        ours, theirs = (
            model.significance(s.parameters, s.covariance) for s in (broad, first.state)
        )
        has_tcr = diagnose(model, broad, first.fid).reference_sds > REFERENCE_SDS
        earned = ~found.explained | found.poor | found.has_lipids | found.may_hide_lipids
        earned |= _EQUALLY_GOOD * _variance(broad, first.state) < first.state.misfit
        earned |= has_tcr & ~(found.reference_sds > REFERENCE_SDS)
        return earned | (ours > _CLEARER * theirs)

    def _rival_matches(self, fits: Fits, start: _Start) -> tuple[Reference, Tensor]:
        """Distinct matches [spectrum, candidate], and which of them are worth a fit."""
        acquisition, found = self._basis.acquisition, fits.diagnosis
        peak = torch.view_as_real(fits.fid).abs().amax((1, 2)).clamp(min=1e-30)
        fid = fits.fid / peak[:, None]
        searched = self._broad_start.without_lipids(fid) if start is _Start.BROAD else fid
        matches = self._search.candidates(searched, _CANDIDATES)
        noise_variance = noise_sd(fid, acquisition).square() / acquisition.points
        tried = matches.score > _CLEAR_MATCH**2 * noise_variance[:, None]
        tried &= matches.score > _RIVAL_SHARE * matches.score[:, :1]
        ppm = matches.shift_hz / acquisition.frequency_mhz
        if start is _Start.BROAD:
            # A volume has hundreds of voxels of scalp, so few matches are tried.
            tried[:, 1:] &= ppm[:, 1:].abs() < IN_PLACE_PPM
            # What the first fit found may be the broad signal itself, even if nothing else matches.
            tried[:, 0] |= found.detected
        elif start is _Start.PLAIN:
            is_new = (ppm - found.shift_ppm[:, None]).abs() > SAME_SHIFT_PPM
            tried &= is_new | ~found.explained[:, None]
        return matches, tried

    def _trial_fits(
        self, fid: Tensor, matches: Reference, first: FitState, start: _Start
    ) -> FitState:
        """A fit from a wrong match never converges, so only those that promise are finished."""
        fitter = self._fitter
        if start is _Start.BROAD:
            # Its first steps say nothing of where it will end.
            return _settled(fitter, fid, self._broad_start.at(fid, matches))
        if start is _Start.MOVED_LINES:
            return fitter.refine(self._with_moved_lines(fid, matches), fitter.settings.max_steps)
        state = fitter.rough(fitter.at(fid, matches), _TRIAL_ROUGH_STEPS)
        state = fitter.ended(fitter.advance(state, _TRIAL_STEPS))
        give_up = _variance(state, first) > _FAR_WORSE * _variance(first, first)
        return fitter.refine(state, torch.where(give_up, 0, fitter.settings.max_steps))

    def _with_moved_lines(self, fid: Tensor, matches: Reference) -> FitState:
        """A start with each landmark where the data have it, as no step finds a sharp line."""
        model, state = self._fitter.model, self._fitter.at(fid, matches)
        shifts_hz = own_shifts_hz(self._basis, fid, matches, model.elements)
        shifts = model.part(state.parameters, OwnShifts.name).copy_(shifts_hz)
        # This step finds the amplitudes. With none yet, it also lets the prior undo the shifts.
        self._fitter.advance(state, 1)
        shifts.copy_(shifts_hz)
        model.part(state.variance_factors, OwnShifts.name).fill_(_MOVED_LINES**2)
        return state

    @cached_property
    def _broad_start(self) -> BroadStart:
        return BroadStart(self._fitter)

    @cached_property
    def _search(self) -> ReferenceSearch:
        return ReferenceSearch(self._basis, second=True).to(self._fitter.model.fids.device)


def _has_failed(found: Diagnosis) -> Tensor:
    return (~found.explained | found.poor) & ~(found.residual < _LEAVES_A_PEAK)


def _variance(state: FitState, first: FitState) -> Tensor:
    """The residual variances of fits, in the unit of their spectrum's first one."""
    return (state.misfit * (state.unit / first.unit).square()).nan_to_num(torch.inf)


def _choose(variance: Tensor, ppm: Tensor, shift_known: bool) -> tuple[int, bool]:
    """The best of one spectrum's fits, and whether one at another shift is as good."""
    expected = (ppm.abs() < IN_PLACE_PPM) & (variance < _FAR_BETTER * variance.min())
    if shift_known and expected.any():
        variance = variance.masked_fill(~expected, torch.inf)
    equal = variance <= _EQUALLY_GOOD * variance.min()
    best = int(ppm.abs().nan_to_num(1).masked_fill(~equal, torch.inf).argmin())
    return best, bool((equal & ((ppm - ppm[best]).abs() > SAME_SHIFT_PPM)).any())
