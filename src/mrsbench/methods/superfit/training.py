"""Training of Superfit, which needs spectra and nothing else."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pydantic import NonNegativeInt
from torch import Generator, Tensor, nn, optim

from mrsbench.evaluation.assessment import Assessment
from mrsbench.methods.superfit.estimator import Superfit, SuperfitSettings
from mrsbench.methods.superfit.report import superfit_sections
from mrsbench.reports.pages import Section
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.ranges import NonNegative, seeded
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import Method, MethodSettings
from mrsbench.training.optimizer import OptimizerSettings

# The median size of a second difference of white noise whose SD is 1.
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)


@dataclass(frozen=True)
class SuperfitOptimizer(OptimizerSettings):
    """`sgd` has Nesterov momentum. Each `step` is `drop_growth_epochs` longer than the last."""

    drop_growth_epochs: NonNegativeInt

    def build(
        self, parameters: Iterable[nn.Parameter] | Iterable[dict[str, Any]], fused: bool = True
    ) -> optim.Optimizer:
        if self.name != "sgd" or not self.momentum:
            return super().build(parameters, fused)
        rate, decay = self.learning_rate, self.weight_decay
        return optim.SGD(parameters, rate, self.momentum, weight_decay=decay, nesterov=True)

    def rate_factor(self, step: int, total_steps: float, epoch: int) -> float:
        if self.schedule != "step":
            return super().rate_factor(step, total_steps, epoch)
        factor, length = 1.0, self.drop_epochs
        while epoch >= length:
            epoch -= length
            factor, length = factor * self.drop_factor, length + self.drop_growth_epochs
        return factor


@dataclass(frozen=True)
class SuperfitMethodSettings(MethodSettings):
    """`recorruption` is the strength of `recorrupted`. With 0 the input is its own target."""

    optimizer: SuperfitOptimizer
    estimator: SuperfitSettings
    recorruption: NonNegative


class SuperfitMethod(Method[Superfit]):
    settings_type = SuperfitMethodSettings
    estimator_type = Superfit
    settings: SuperfitMethodSettings

    def loss(self, batch: Batch) -> Tensor:
        inputs = targets = self.estimator.observe(batch.fid)[0]
        if self.settings.recorruption:
            # Validation draws the same noise each time, so that its losses can be compared.
            generator = None if self.training else seeded("recorruption", device=inputs.device)
            inputs, targets = recorrupted(inputs, self.settings.recorruption, generator)
        return self.estimator(inputs).rmse(targets).mean()

    def report_sections(
        self, assessment: Assessment, data: SpectraData, folder: Path
    ) -> Sequence[Section]:
        return superfit_sections(assessment)


def recorrupted(
    spectra: Tensor, strength: float, generator: Generator | None = None
) -> tuple[Tensor, Tensor]:
    """Inputs and targets [2 spectrum, point] with the signal of `spectra` but independent noise.

    Noise like a spectrum's own is added to the input `strength` times, and taken from the target
    1 / `strength` times (Pang et al., Recorrupted-to-Recorrupted, CVPR 2021). Fitting the input's
    noise then earns nothing. Each draw is used with both signs, which steadies the gradient.
    """
    sd = spectra.diff(2).abs().median(dim=1, keepdim=True).values / _MEDIAN_SECOND_DIFFERENCE
    noise = sd * torch.randn(spectra.shape, generator=generator, device=spectra.device)
    spectra, noise = spectra.repeat(2, 1), torch.cat([noise, -noise])
    return spectra + strength * noise, spectra - noise / strength
