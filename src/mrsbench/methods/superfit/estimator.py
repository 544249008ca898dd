"""Klein's Superfit: two autoencoders in series, whose decoders are models of the signal."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor

from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Estimate
from mrsbench.methods.superfit.coiflet import CoifletDecoder
from mrsbench.methods.superfit.decoder import Lines, Phasing, SignalDecoder
from mrsbench.methods.superfit.encoder import EncoderLayout, SuperfitEncoder
from mrsbench.nets.precision import full_precision
from mrsbench.simulation.protocol import Task

# The height of a baseline node whose code is 1, in a spectrum of height 1.
_BASELINE_GAIN = 0.25
# Varying macromolecules leave errors at any SNR. With this floor, coverage is level across SNR.
_MODEL_ERROR = 0.1


@dataclass(frozen=True)
class SuperfitSettings:
    """The encoders see every `stride`th point of the window, after a rough phasing if `prephase`.

    With `macromolecules` the metabolite decoder has one more element, their mean spectrum.
    `baseline_detail_gain` is `CoifletDecoder`'s.
    """

    baseline_encoder: EncoderLayout
    metabolite_encoder: EncoderLayout
    baseline_nodes: Annotated[int, Field(ge=4, le=128)]
    baseline_detail_gain: Annotated[float, Field(gt=0, le=1)]
    stride: PositiveInt
    prephase: bool
    macromolecules: bool


@dataclass(frozen=True)
class Reconstruction:
    """Real spectra [spectrum, point], and what the peaks were made from."""

    baseline: Tensor
    peaks: Tensor
    lines: Lines

    def rmse(self, spectra: Tensor) -> Tensor:
        """Equation 2.2, for each spectrum. Unlike a root, a norm has a gradient at zero."""
        return (spectra - self.baseline - self.peaks).norm(dim=1) / spectra.shape[1] ** 0.5


class Superfit(Estimator):
    """Intervals start from the residual, as those of a linear fit with the predicted line shape."""

    kind = "superfit"
    settings_type = SuperfitSettings

    def __init__(self, task: Task, settings: SuperfitSettings) -> None:
        super().__init__(task, settings)
        self.decoder = decoder = SignalDecoder(task, settings.stride, settings.macromolecules)
        points, nodes = decoder.window.points, settings.baseline_nodes
        self.baseline_decoder = CoifletDecoder(nodes, points, settings.baseline_detail_gain)
        self.phasing = Phasing(task, decoder, self.baseline_decoder) if settings.prephase else None
        self.baseline_encoder = SuperfitEncoder(points, nodes, settings.baseline_encoder)
        self.metabolite_encoder = SuperfitEncoder(
            points, decoder.code_size, settings.metabolite_encoder
        )
        typical = decoder(decoder.lines(torch.zeros(1, decoder.code_size)))
        self._typical_size = float(self._size(typical))

    def observe(self, fid: Tensor) -> tuple[Tensor, Tensor]:
        """The real spectra [spectrum, point] for the encoders, and their norms [spectrum, 1].

        The norm ignores the baseline, and leaves typical peaks about 1 high.
        """
        decoder = self.decoder
        with full_precision(fid):
            spectrum = decoder.spectrum(fid) if self.phasing is None else self.phasing(fid, decoder)
            norm = (self._size(spectrum) / self._typical_size).clamp(min=torch.finfo().tiny)
        return spectrum.real / norm, norm

    def forward(self, spectra: Tensor) -> Reconstruction:
        baseline = self.baseline_decoder(_BASELINE_GAIN * self.baseline_encoder(spectra)).float()
        lines = self.decoder.lines(self.metabolite_encoder(spectra - baseline.detach()))
        with full_precision(spectra):
            peaks = self.decoder(lines).real
            # The coarse part passes no gradient to the metabolite encoder, which would otherwise
            # learn to mend the baseline encoder's errors with broad metabolites.
            sharp = self.baseline_decoder.detail(peaks)
        return Reconstruction(baseline, sharp + (peaks - sharp).detach(), lines)

    def _size(self, spectra: Tensor) -> Tensor:
        return self.baseline_decoder.detail(spectra).norm(dim=1, keepdim=True)

    def predict(self, fid: Tensor) -> Estimate:
        observed, norm = self.observe(fid)
        parts, count = self(observed), len(self.task.names)
        design = self.baseline_decoder.detail(self.decoder.unit_spectra(parts.lines))
        typical = self.decoder.typical
        noise = (parts.rmse(observed).square() + _MODEL_ERROR**2).sqrt()
        design = design * typical[:, None] / noise[:, None, None]
        # The identity is a prior as wide as the typical value, for twins such as Cr and PCr.
        precision = design @ design.mT + torch.eye(len(typical), device=fid.device)
        scale = typical * norm
        covariance = torch.linalg.inv_ex(precision).inverse * scale[:, None] * scale[:, :, None]
        concentrations = parts.lines.signal.amplitudes * norm
        return Estimate.from_covariance(
            self.task.names, concentrations[:, :count], covariance[:, :count, :count]
        )
