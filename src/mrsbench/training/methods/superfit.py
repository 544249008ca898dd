"""Training of Superfit, which needs spectra and nothing else."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mrsbench.estimators.superfit import Superfit, SuperfitSettings
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.ranges import NonNegative, seeded
from mrsbench.training.methods.base import Method, MethodSettings

# The median size of a second difference of white noise whose SD is 1.
_MEDIAN_SECOND_DIFFERENCE = 0.6745 * math.sqrt(6)


@dataclass(frozen=True)
class SuperfitMethodSettings(MethodSettings):
    """`recorruption` is the strength of `recorrupted`. With 0 the input is its own target."""

    estimator: SuperfitSettings
    recorruption: NonNegative


class SuperfitMethod(Method):
    settings_type = SuperfitMethodSettings
    estimator_type = Superfit
    needs_truth = False

    def loss(self, batch: Batch) -> Tensor:
        inputs = targets = self.estimator.observe(batch.fid)[0]
        if self.settings.recorruption:
            generator = None if self.training else seeded("recorruption", device=inputs.device)
            inputs, targets = recorrupted(inputs, self.settings.recorruption, generator)
        return self.estimator(inputs).rmse(targets).mean()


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
