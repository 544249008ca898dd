"""What the posterior can tell of a spectrum's quality without a fit.

A small head reads the height, linewidth and lipids from the network's own features. Like any
network it knows nothing beyond its training, so the test of whether a spectrum lies within that is
linear. For each class of linewidths, the training spectra y are taken to be Gaussian:

    y ~ Normal(mean, A' diag(v) A + sigma^2 I)

where the rows of A are their principal axes, and sigma is the spectrum's own noise. Then

1. the whitened spectrum is white noise, in which a foreign peak or a ghost is a bright spot;
2. the regression of each concentration on y goes on rising beyond the training range.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mrsbench.estimators.estimate import Z95
from mrsbench.fitting.band import as_complex, as_real
from mrsbench.fitting.fitter import FitSettings
from mrsbench.nets.gated_mlp import GatedMlp, GatedMlpLayout
from mrsbench.physics.metabolites import REFERENCE, with_sums
from mrsbench.physics.signal import voigt
from mrsbench.simulation.protocol import Task

CLASSES, _AXES = 4, 176
_HEAD = GatedMlpLayout(width=64, blocks=2)
# In units of 1 / frequency_mhz: half a second at 3 T.
_DURATION = 64
# No model is right to better than this share of the highest peak, so it counts as noise.
_MODEL_ERROR = 0.01
# In units of the whitened noise's power: the most in any spot, and on average.
_BRIGHT_SPOT, _MOST_POWER = 14, 1.4
_FRAME = 48
# An amount is beyond its range if it passes it by this factor, and below it by this many SDs more.
# None are allowed above it, where disease takes a metabolite and the network does not follow.
_AMOUNT_SLACK, _SDS_BELOW = 1.1, 1.5
# Only these get one, and a wider interval. Noise alone often takes them above their ranges.
_HIDDEN = ("Asc", "PE")


@dataclass(frozen=True)
class Verdict:
    """The first three are as in a `Glance`.

    Attributes:
        reach: [spectrum, metabolite], the share of the total that an interval must reach. It is the
            regression's upper bound where an amount lies above its range, and else 0.
    """

    familiar: Tensor
    residual: Tensor
    reference_sds: Tensor
    reach: Tensor


class Inspection(nn.Module):
    """`learning.learn_inspection` gives it its weights. Buffers have a row for each class."""

    edges_hz: Tensor  # [class - 1], between the classes
    mean: Tensor  # [class, 2 * point]
    axes: Tensor  # A [class, axis, 2 * point]
    variance: Tensor  # v [class, axis]
    amount_mean: Tensor  # [class, name]
    amount_variance: Tensor  # [class, name]
    amount_covariance: Tensor  # [class, axis, name], with the position along each axis
    summing: Tensor  # [metabolite, name]
    bounds_mm: Tensor  # [2, name]

    def __init__(self, task: Task, features: int) -> None:
        super().__init__()
        grid, (self.names, summing) = task.acquisition, with_sums(task.names)
        self._grid, self._widest_hz = grid, task.protocol.linewidth_hz[1]
        self._points = min(grid.points, round(_DURATION / grid.frequency_mhz * grid.bandwidth_hz))
        self._band = grid.band(*FitSettings.range_ppm, self._points)
        size, count = 2 * (self._band.stop - self._band.start), len(self.names)
        self.head = GatedMlp(features, 3, _HEAD)
        axes = min(_AXES, size)
        for name, shape in {
            "edges_hz": (CLASSES - 1,),
            "mean": (CLASSES, size),
            "axes": (CLASSES, axes, size),
            "variance": (CLASSES, axes),
            "amount_mean": (CLASSES, count),
            "amount_variance": (CLASSES, count),
            "amount_covariance": (CLASSES, axes, count),
        }.items():
            self.register_buffer(name, torch.zeros(shape))
        bounds_mm = task.protocol.concentration_bounds_mm()
        self._typical_total_mm = float(bounds_mm.mean(0).sum())
        self.register_buffer("summing", summing.clone(), persistent=False)
        self.register_buffer("bounds_mm", bounds_mm @ summing, persistent=False)

    def figures(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The highest peak over the features' norm, the linewidth in Hz, and the lipids' share."""
        log_height, log_width, root_lipids = self.head(features).unbind(1)
        return log_height.exp(), log_width.exp(), root_lipids.relu().square()

    def spectrum(self, fid: Tensor, shift_hz: Tensor, phase_rad: Tensor) -> Tensor:
        """y [spectrum, 2 * point], by a unitary transform, which keeps the noise's SD."""
        time_s = self._grid.time_s(fid.device)[: self._points]
        aligned = fid[:, : self._points] * voigt(time_s, -shift_hz, phase_rad=-phase_rad)
        spectrum = torch.fft.fft(aligned, norm="ortho")
        return as_real(torch.fft.fftshift(spectrum, dim=1)[:, self._band])

    def amounts(self, concentrations_mm: Tensor) -> Tensor:
        """[spectrum, name], scaled to the total of the mean brain, as a scan has no scale."""
        total = concentrations_mm.sum(1, keepdim=True)
        return concentrations_mm @ self.summing * (self._typical_total_mm / total)

    def test(self, y: Tensor, noise_sd: Tensor, height: Tensor, width_hz: Tensor) -> Verdict:
        """Set each spectrum against those of training.

        Args:
            y: The `spectrum` of FIDs that were divided by the features' norm.
            noise_sd: [spectrum], of a sample's real part in the same unit.
            height, width_hz: [spectrum], the first two `figures`.
        """
        classes = torch.bucketize(width_hz.contiguous(), self.edges_hz)
        noise = noise_sd.square()[:, None]
        blurred = noise + (_MODEL_ERROR * height[:, None]).square() / self._points
        white, residual = torch.empty_like(y), torch.empty_like(height)
        amounts, sd = y.new_empty(2, len(y), len(self.names))
        for own in range(CLASSES):
            rows, axes, variance = classes == own, self.axes[own], self.variance[own]
            centred = y[rows] - self.mean[own]
            along = centred @ axes.T
            kept = (blurred[rows] / (variance + blurred[rows])).sqrt()
            white[rows] = (centred - ((1 - kept) * along) @ axes) / blurred[rows].sqrt()
            residual[rows] = _residual(centred, along, variance, noise[rows])
            amounts[rows], sd[rows] = self._regressed(own, along, variance + blurred[rows])
        low, high = self.bounds_mm
        margin = sd * sd.new_tensor([name in _HIDDEN for name in self.names])
        within = amounts - margin < high * _AMOUNT_SLACK
        # No amount is below zero, so a range that starts there has no lower limit.
        within &= (amounts + _SDS_BELOW * sd > low / _AMOUNT_SLACK) | (low == 0)
        familiar = within.all(1) & (white.square().mean(1) < _MOST_POWER)
        # The head's widths level off soon after those of training, however wide the lines are.
        familiar &= width_hz < self._widest_hz
        familiar &= _brightest_spot(as_complex(white)) < _BRIGHT_SPOT
        reach = (amounts + Z95 * sd).where(amounts > high * _AMOUNT_SLACK, 0)
        reach = reach[:, : len(self.summing)] / self._typical_total_mm
        return Verdict(familiar, residual, (amounts / sd)[:, self.names.index(REFERENCE)], reach)

    def _regressed(self, own: int, along: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The amounts [spectrum, name] and their SDs, without a regression's pull to the mean.

        With the slope b of a regression on the truth, its answer is divided by b, which leaves
        the error variance (1 - b) / b times that of the amounts.
        """
        covariance, prior = self.amount_covariance[own], self.amount_variance[own]
        slope = (variance.reciprocal() @ covariance.square() / prior).clamp(1e-6, 0.999)
        amounts = self.amount_mean[own] + (along / variance) @ covariance / slope
        return amounts, (prior * (1 - slope) / slope).sqrt()


def _residual(centred: Tensor, along: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """The RMS that a Wiener filter leaves, over what it would leave of a training spectrum."""
    left = noise / (variance + noise)
    power = centred.square().sum(1) - ((1 - left.square()) * along.square()).sum(1)
    freedom = centred.shape[1] - (1 - left).sum(1)
    return (power.relu() / (noise[:, 0] * freedom)).sqrt()


def _brightest_spot(white: Tensor) -> Tensor:
    """In the spectrogram of whitened spectra [spectrum, point], where noise has a mean of 1."""
    window = torch.hann_window(_FRAME, device=white.device)

    def frames(signal: Tensor) -> Tensor:
        return nn.functional.pad(signal, (_FRAME // 2, 0)).unfold(-1, _FRAME, _FRAME // 4) * window

    spots = torch.fft.fft(frames(torch.fft.ifft(white, norm="ortho")))
    noise = 2 * frames(torch.ones_like(white[0].real)).square().sum(1)
    return ((spots.real.square() + spots.imag.square()).amax(2) / noise).amax(1)
