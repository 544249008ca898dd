"""A fixed affine scaling of a network's inputs or targets, set from training data."""

from typing import Literal

import torch
from torch import Tensor, nn

Scaling = Literal["standard", "per_point", "zero_centre", "min_max", "byte_zero_centre"]


class Scaler(nn.Module):
    """Scales the last axis.

    `standard` gives zero mean and unit SD overall, and `per_point` gives them to each point.
    `zero_centre` only takes off the mean spectrum, `min_max` maps to 0..1, and `byte_zero_centre`
    maps to 0..255 and then takes off the mean spectrum.
    """

    offset: Tensor
    scale: Tensor

    def __init__(self, points: int, scaling: Scaling) -> None:
        super().__init__()
        self.scaling = scaling
        self.register_buffer("offset", torch.zeros(points))
        self.register_buffer("scale", torch.ones(points))

    def fit(self, examples: Tensor) -> None:
        examples = examples.flatten(0, -2)
        span = examples.max() - examples.min()
        offset, scale = {
            "standard": (examples.mean(), examples.std()),
            "per_point": (examples.mean(0), examples.std(0).clamp(min=1e-4 * span)),
            "zero_centre": (examples.mean(0), torch.ones(())),
            "min_max": (examples.min(), span),
            "byte_zero_centre": (examples.mean(0), span / 255),
        }[self.scaling]
        self.offset.copy_(offset)
        self.scale.copy_(scale)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.offset) / self.scale

    def restore(self, scaled: Tensor) -> Tensor:
        return scaled * self.scale + self.offset
