"""How far a spectrum's numbers can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mrsbench.estimators.estimate import Z95, Estimate
from mrsbench.fitting.fitter import FitState
from mrsbench.fitting.model import SpectralModel
from mrsbench.physics.conventions import REFERENCE_PPM
from mrsbench.physics.measures import linewidth_hz, noise_sd
from mrsbench.physics.metabolites import REFERENCE, parts_of
from mrsbench.physics.signal import synthesize, voigt
from mrsbench.simulation.protocol import Task

FLAGS = {
    "unreadable": "The file could not be quantified.",
    "empty": "The spectrum is all zero or holds NaN.",
    "no_signal": "No metabolite stands clear of the noise, so no numbers are given.",
    "not_brain": "The basis explains too little of the spectrum, so no numbers are given.",
    "no_tcr": "tCr is missing or too uncertain to divide by, so no ratios are given.",
    "water_scale": "The water scan implies impossible concentrations, so none are given.",
    "poor_fit": "The residual stands well above the noise.",
    "low_snr": "The SNR is below 5.",
    "broad_lines": "Lines are wider than 0.1 ppm.",
    "lipid": "Lipids stand more than half as high as the highest metabolite.",
    "ghost": "The residual holds a spurious echo.",
    "mirrored": "The spectrum was stored mirrored, and has been flipped.",
    "other_sequence": "The network was trained for another sequence or echo time.",
    "outside_training": "SNR, linewidth or a main ratio is outside the network's training range.",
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
_GHOST_POWER = 16
_GHOST_HEIGHT = 0.03
_GHOST_WINDOW = 48
_RANGE_SLACK = 1.25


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
        return ~(self.flags["no_signal"] | self.flags["not_brain"])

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
    x, band, acquisition = state.parameters, model.band, model.acquisition
    signal = model.signal(x, band.time_s)
    count = len(model.metabolites)
    only_metabolites = signal.amplitudes * (torch.arange(len(model.fids), device=x.device) < count)
    coarse = synthesize(model.coarse, band.time_s, replace(signal, amplitudes=only_metabolites))
    metabolites = band.phased(band.coarse_spectrum(coarse))
    height = metabolites.real.amax(1)
    lipids = model.background(x, "lipids").abs().amax(1)

    noise = noise_sd(fid / state.unit[:, None], acquisition)
    noise_variance = noise.square() / acquisition.points
    residual = model.residual(x, state.spectrum)
    excess = (2 * band.kept * (state.misfit - noise_variance)).clamp(min=0)
    unexplained = (excess / metabolites.abs().square().mean(1)).sqrt()
    ratio = (state.misfit / noise_variance).sqrt()
    detected = model.significance(x, state.covariance) > _DETECTED
    variances = state.covariance.diagonal(dim1=1, dim2=2)
    detected |= (model.amplitudes(x)[:, :count].square() > 2 * _DETECTED**2 * variances).any(1)
    snr, width_hz = height / noise, _linewidth_hz(model, x)
    flags = {
        "no_signal": ~detected,
        "not_brain": detected & (ratio > _POOR_RESIDUAL) & (unexplained > _UNEXPLAINED_SHARE),
        "no_tcr": ~_has_reference(fitted),
        "poor_fit": (ratio > _POOR_RESIDUAL) & (unexplained > _POOR_SHARE),
        "low_snr": snr < _LOW_SNR,
        "broad_lines": width_hz > _BROAD_PPM * acquisition.frequency_mhz,
        "lipid": (lipids > _LIPID_SHARE * height) & (lipids > 3 * noise),
        "ghost": _has_ghost(band.phased(residual), height),
    }
    return Quality(snr, width_hz, ratio, flags)


def outside_training(task: Task, quality: Quality, fitted: Estimate) -> Tensor:
    """Judged by the fit, since a network's own answer stays near the ranges that it knows."""
    protocol = task.protocol
    snr_low, snr_high = task.peak_snr_range()
    width_low, width_high = protocol.linewidth_hz
    # Protocols define SNR on other peaks than the highest, which can stand twice as high.
    outside = (quality.snr < snr_low / _RANGE_SLACK) | (quality.snr > 2 * snr_high)
    outside |= quality.linewidth_hz < width_low / _RANGE_SLACK
    outside |= quality.linewidth_hz > width_high * _RANGE_SLACK

    def bounds_mm(name: str) -> Tensor:
        among = [each in (name, *parts_of(name)) for each in task.names]
        return protocol.concentration_bounds_mm()[:, among].sum(1)

    for name in {"tNAA", "tCho", "Glx", "mI", "Lac"} & set(fitted.names):
        low, high = bounds_mm(name) / bounds_mm(REFERENCE).flip(0)
        ratios = fitted.select([name]).ratios
        outside |= ((ratios.high < low / _RANGE_SLACK) | (ratios.low > high * _RANGE_SLACK))[:, 0]
    return outside


def _has_reference(fitted: Estimate) -> Tensor:
    if REFERENCE not in fitted.names:
        return torch.zeros_like(fitted.ratios.value[:, 0], dtype=torch.bool)
    reference = fitted.select([REFERENCE]).concentrations
    return (reference.value > _REFERENCE_DETECTED * (reference.high - reference.value) / Z95)[:, 0]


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


def _has_ghost(residual: Tensor, height: Tensor) -> Tensor:
    """A ghost is a late spot in the residual's spectrogram; a misfit starts at time zero."""
    fid = torch.fft.ifft(residual)
    window = torch.hann_window(_GHOST_WINDOW, device=fid.device)
    frames = torch.nn.functional.pad(fid, (_GHOST_WINDOW // 2, 0)).unfold(
        1, _GHOST_WINDOW, _GHOST_WINDOW // 4
    )
    power = torch.fft.fft(frames * window).abs().square()
    late, early = power[:, 2:].amax(1), power[:, :2].amax(1)
    least = torch.maximum(_GHOST_POWER * power.mean((1, 2)), (_GHOST_HEIGHT * height).square())
    return ((late > least[:, None]) & (late > 2 * early)).any(1)
