"""How far a spectrum's numbers can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrsbench.estimators.estimate import Z95, Estimate
from mrsbench.fitting.band import Band
from mrsbench.fitting.fitter import FitState
from mrsbench.fitting.model import SpectralModel
from mrsbench.physics.conventions import REFERENCE_PPM
from mrsbench.physics.measures import linewidth_hz, noise_sd
from mrsbench.physics.metabolites import REFERENCE, parts_of, with_sums
from mrsbench.physics.signal import synthesize, voigt
from mrsbench.simulation.protocol import Task

FLAGS = {
    "unreadable": "The file could not be quantified.",
    "empty": "The spectrum is all zero or holds NaN.",
    "no_signal": "No metabolite stands clear of the noise, so no numbers are given.",
    "fit_failed": "There is a signal, but the fit found no metabolite in it.",
    "not_brain": "The basis explains too little of the spectrum, so no numbers are given.",
    "ambiguous": "The only peak could be of several substances, so no numbers are given. "
    "--temperature-c can decide.",
    "no_tcr": "tCr is missing or too uncertain to divide by, so no ratios are given.",
    "water_scale": "The water scan implies impossible concentrations, so none are given.",
    "unlikely_mmol": "No brain has these mmol/L. Check the water scan and its receiver gain, or "
    "give a phantom's --water-content.",
    "water_mismatch": "The water scan has another voxel, sequence or gain, so mmol/L may be off.",
    "water_shared": "One water spectrum scales several scans or voxels, so mmol/L may be off.",
    "water_unusable": "The water scan that was found for it could not be used.",
    "tissue_assumed": "The table or images give it no tissue fractions, so typical ones are used.",
    "relaxation_unknown": "Not all of the phantom's T1 and T2 were given, so mmol/L are not "
    "corrected for them.",
    "sequence_assumed": "The header names no sequence, so the basis is for PRESS.",
    "poor_fit": "The residual stands well above the noise.",
    "low_snr": "The SNR is below 5.",
    "broad_lines": "Lines are wider than 0.1 ppm.",
    "lipid": "Lipids stand more than half as high as the highest metabolite.",
    "ghost": "The residual holds a spurious echo.",
    "residual_water": "Water stands over 60 times as high as the metabolites, and its sidebands "
    "may bias them.",
    "many_dropped": "Over a third of the transients were corrupted, and were dropped.",
    "apodised": "The FID was apodised before export, so its SNR, linewidth and intervals are less "
    "certain.",
    "mirrored": "The spectrum was stored mirrored, and has been flipped.",
    "other_sequence": "The network was trained for another sequence or echo time.",
    "outside_training": "SNR, linewidth or a metabolite is outside the network's training range.",
    "prior_driven": "This value comes more from the network's training ranges than from the scan.",
}

_LOW_SNR = 5
_BROAD_PPM = 0.1
_LIPID_SHARE = 0.5
# In SDs. The search over shift, width and phase lets noise alone reach about 4.
_DETECTED = 5
_REFERENCE_DETECTED = 3
# A poor fit leaves this many times the noise, and also this share of the metabolites' RMS: at a
# very high SNR no model reaches the noise.
_POOR_RESIDUAL = 1.4
_POOR_SHARE = 0.07
_UNEXPLAINED_SHARE = 0.5
# Narrower lines are broadened to a brain's width, the less of these two, before that share is
# taken. In a phantom's sharp peaks, an error of 0.005 ppm in a published shift leaves a large
# residual, and hardly moves an area.
_JUDGED_WIDTH_PPM = 0.04
_JUDGED_WIDTH_HZ = 5.0
# A metabolite is present if it stands this many SDs clear, and has this share of the largest one's
# signal.
_PRESENT = 4
_PRESENT_SHARE = 0.1
# A ghost has this many times the residual's mean power, and this share of the highest peak.
_GHOST_POWER = 16
_GHOST_HEIGHT = 0.03
# And it has this share of the metabolites' own power at its time and frequency. Lines that are
# narrow enough to ring on can fall out of step with their model, which leaves up to four times it.
_GHOST_OF_OWN = 0.3
_GHOST_OF_RINGING = 4.0
_RINGING_HZ = 3.5
_GHOST_WINDOW = 48
# The factors by which SNR or linewidth, and a metabolite, may pass a network's training range.
_RANGE_SLACK, _AMOUNT_SLACK = 1.25, 1.1
# A rough fit gives part of the lipids to the baseline, and is less sure of tCr. It passes only if
# it stays this far within the limits of those flags.
_ROUGH_LIPID_SHARE = 0.25
_ROUGH_REFERENCE_DETECTED = 4


@dataclass(frozen=True)
class Quality:
    """Each [spectrum].

    `snr` is the highest fitted metabolite peak over one noise SD of the real spectrum, and
    `residual` the residual's SD over the noise's.
    """

    snr: Tensor
    linewidth_hz: Tensor
    residual: Tensor
    flags: dict[str, Tensor]

    @property
    def is_brain(self) -> Tensor:
        """Whether there is a signal that the basis explains."""
        flags = self.flags
        return ~(flags["no_signal"] | flags["fit_failed"] | flags["not_brain"] | flags["ambiguous"])

    def cpu(self) -> "Quality":
        flags = {name: raised.cpu() for name, raised in self.flags.items()}
        return Quality(self.snr.cpu(), self.linewidth_hz.cpu(), self.residual.cpu(), flags)

    @staticmethod
    def join(parts: Sequence["Quality"]) -> "Quality":
        return Quality(
            torch.cat([part.snr for part in parts]),
            torch.cat([part.linewidth_hz for part in parts]),
            torch.cat([part.residual for part in parts]),
            {name: torch.cat([part.flags[name] for part in parts]) for name in parts[0].flags},
        )


def assess_fit(model: SpectralModel, state: FitState, fid: Tensor, fitted: Estimate) -> Quality:
    """The quality of the fits `state` of `fid` [spectrum, time], whose amounts are `fitted`."""
    x, band, acquisition = state.parameters, model.band, model.acquisition
    count, metabolites = len(model.metabolites), _metabolites(model, x)
    height = metabolites.real.amax(1)
    lipids = model.background(x, "lipids").abs().amax(1)

    noise = noise_sd(fid / state.unit[:, None], acquisition)
    noise_variance = noise.square() / acquisition.points
    residual = state.residual
    ratio = (state.misfit / noise_variance).sqrt()
    snr, width_hz = height / noise, _linewidth_hz(model, x)
    excess = (2 * band.kept * (state.misfit - noise_variance)).clamp(min=0)
    unexplained = (excess / metabolites.abs().square().mean(1)).sqrt()
    judged_hz = min(_JUDGED_WIDTH_PPM * acquisition.frequency_mhz, _JUDGED_WIDTH_HZ)
    broadening_hz = (judged_hz - width_hz).clamp(min=0)
    judged = unexplained * _kept_by_broadening(band, residual, metabolites, broadening_hz)
    detected = model.significance(x, state.covariance) > _DETECTED
    variances = state.covariance.diagonal(dim1=1, dim2=2)
    detected |= (model.amplitudes(x)[:, :count].square() > 2 * _DETECTED**2 * variances).any(1)
    # A fit that ended in NaN leaves its signal unexplained too.
    leaves_signal = ~(ratio <= _POOR_RESIDUAL) & fid.any(1)
    not_brain = detected & leaves_signal & (unexplained > _UNEXPLAINED_SHARE)
    explained = detected & ~not_brain
    flags = {
        "no_signal": ~detected & ~leaves_signal,
        "fit_failed": ~detected & leaves_signal,
        "not_brain": not_brain,
        "ambiguous": torch.zeros_like(detected),
        "no_tcr": ~_has_reference(fitted),
        "poor_fit": detected & leaves_signal & (judged > _POOR_SHARE),
        "low_snr": explained & (snr < _LOW_SNR),
        "broad_lines": explained & (width_hz > _BROAD_PPM * acquisition.frequency_mhz),
        "lipid": (lipids > _LIPID_SHARE * height) & (lipids > 3 * noise),
        "ghost": explained & _has_ghost(band.phased(residual), metabolites, height, width_hz),
    }
    return Quality(snr, width_hz, ratio, flags)


def is_plain(model: SpectralModel, state: FitState, quality: Quality, fitted: Estimate) -> Tensor:
    """Whether a rough fit [spectrum] shows a brain on which a full fit would raise no more flags.

    A rough fit leaves a larger residual than a full one, so those flags need no margin.
    """
    flags, x = quality.flags, state.parameters
    height = _metabolites(model, x).real.amax(1)
    lipids = model.background(x, "lipids").abs().amax(1) > _ROUGH_LIPID_SHARE * height
    doubtful = flags["poor_fit"] | flags["ghost"] | flags["low_snr"] | lipids
    has_reference = _has_reference(fitted, _ROUGH_REFERENCE_DETECTED)
    return quality.is_brain & has_reference & ~doubtful & ~is_lone(model, state)


def is_lone(model: SpectralModel, state: FitState) -> Tensor:
    """Whether a fit [spectrum] rests on one metabolite, of which a sum such as tCho is one."""
    count = len(model.metabolites)
    names, summing = with_sums(model.metabolites)
    in_a_sum = {part for name in names[count:] for part in parts_of(name)}
    groups = summing[:, [name not in in_a_sum for name in names]].to(state.unit.device)
    groups = groups * model.size_weights[:count, None]
    sizes = model.amplitudes(state.parameters)[:, :count] @ groups
    variances = ((state.covariance @ groups) * groups).sum(1)
    present = sizes.square() > _PRESENT**2 * variances
    present &= sizes > _PRESENT_SHARE * (sizes * present).amax(1, keepdim=True)
    return present.sum(1) == 1


def outside_training(task: Task, quality: Quality, fitted: Estimate) -> Tensor:
    """Judged by the fit, since a network's own answer stays near the ranges that it knows.

    A network does not see a spectrum's scale. So the fitted amounts are scaled to the total of the
    mean training brain, and are outside if the whole interval of one lies beyond its range.
    """
    protocol = task.protocol
    snr_low, snr_high = task.peak_snr_range()
    width_low, width_high = protocol.linewidth_hz
    # Protocols define SNR on other peaks than the highest, which can stand twice as high.
    outside = (quality.snr < snr_low / _RANGE_SLACK) | (quality.snr > 2 * snr_high)
    outside |= quality.linewidth_hz < width_low / _RANGE_SLACK
    outside |= quality.linewidth_hz > width_high * _RANGE_SLACK

    names, summing = with_sums(task.names)
    shared = [name for name in names if name in fitted.names]
    found = fitted.select(shared).concentrations
    bounds_mm = protocol.concentration_bounds_mm() @ summing[:, [names.index(n) for n in shared]]
    low, high = bounds_mm = bounds_mm.to(found.value)
    single = [name in task.names for name in shared]
    scale = bounds_mm[:, single].mean(0).sum() / found.value[:, single].sum(1, keepdim=True)
    beyond = (scale * found.high < low / _AMOUNT_SLACK) | (scale * found.low > high * _AMOUNT_SLACK)
    return outside | beyond.any(1)


def _metabolites(model: SpectralModel, x: Tensor) -> Tensor:
    """Their fitted spectrum, phased: complex [spectrum, point]."""
    band, count = model.band, len(model.metabolites)
    signal = model.signal(x, band.time_s)
    amplitudes = signal.amplitudes * (torch.arange(len(model.fids), device=x.device) < count)
    coarse = synthesize(model.coarse, band.time_s, replace(signal, amplitudes=amplitudes))
    return band.phased(band.coarse_spectrum(coarse))


def _has_reference(fitted: Estimate, sds: float = _REFERENCE_DETECTED) -> Tensor:
    if REFERENCE not in fitted.names:
        return torch.zeros_like(fitted.ratios.value[:, 0], dtype=torch.bool)
    reference = fitted.select([REFERENCE]).concentrations
    return (reference.value > sds * (reference.high - reference.value) / Z95)[:, 0]


def _linewidth_hz(model: SpectralModel, x: Tensor) -> Tensor:
    """Of a singlet with the fitted line shape, and the mean own width of the strongest signals."""
    time_s = model.band.time_s[model.band.time_s >= 0]
    signal = model.signal(x, time_s)
    weights = (model.amplitudes(x) * model.size_weights).square() + 1e-20
    own_hz = (model.part(x, "own_width_hz") * weights).sum(1) / weights.sum(1)
    lorentz_hz = signal.lorentz_hz + own_hz + model.basis_linewidth_hz
    assert signal.distortion is not None
    line = voigt(time_s, 0.0, lorentz_hz, signal.gauss_hz) * signal.distortion
    grid = replace(model.acquisition, points=len(time_s), bandwidth_hz=1 / float(time_s[1]))
    return linewidth_hz(line.nan_to_num(0, 0, 0), grid, REFERENCE_PPM, 0.2)


def _kept_by_broadening(band: Band, residual: Tensor, signal: Tensor, width_hz: Tensor) -> Tensor:
    """The factor [spectrum] by which broadening both changes the residual's share of `signal`."""
    spectra = torch.stack([band.phased(residual), signal])
    power = torch.fft.ifft(spectra).abs().square()
    step_hz = band.frequency_hz[1] - band.frequency_hz[0]
    time_s = torch.fft.fftfreq(spectra.shape[-1], device=spectra.device).abs() / step_hz
    kept = (power * (-2 * torch.pi * width_hz[:, None] * time_s).exp()).sum(-1) / power.sum(-1)
    return (kept[0] / kept[1]).sqrt().nan_to_num(1).clamp(max=1)


def _has_ghost(residual: Tensor, metabolites: Tensor, height: Tensor, width_hz: Tensor) -> Tensor:
    """A ghost is a late spot in the residual's spectrogram; a misfit starts at time zero.

    A line whose frequency is slightly off leaves late spots too, but only where the metabolites
    still have a signal of their own.
    """
    power = _spectrogram(residual)
    least = torch.maximum(_GHOST_POWER * power.mean((1, 2)), (_GHOST_HEIGHT * height).square())
    least = torch.maximum(least[:, None], 2 * power[:, :2].amax(1))
    spots = power[:, 2:] > least[:, None]
    rows = spots.flatten(1).any(1)
    if not rows.any():
        return rows
    # The maximum over its neighbours fills the nulls between the beats of a multiplet.
    own = torch.nn.functional.max_pool2d(_spectrogram(metabolites[rows]), 3, stride=1, padding=1)
    share = torch.where(width_hz[rows] < _RINGING_HZ, _GHOST_OF_RINGING, _GHOST_OF_OWN)
    above_own = (power[rows] > share[:, None, None] * own)[:, 2:]
    return rows.index_put((rows,), (spots[rows] & above_own).flatten(1).any(1))


def _spectrogram(spectrum: Tensor) -> Tensor:
    """The power [spectrum, frame, frequency]. The first frame is centred on time zero."""
    fid = torch.nn.functional.pad(torch.fft.ifft(spectrum), (_GHOST_WINDOW // 2, 0))
    window = torch.hann_window(_GHOST_WINDOW, device=fid.device)
    return torch.fft.fft(fid.unfold(1, _GHOST_WINDOW, _GHOST_WINDOW // 4) * window).abs().square()
