"""Rizzo's ShallowNet: a few wide layers with large kernels."""

from dataclasses import dataclass
from typing import Literal

from pydantic import PositiveInt
from torch import nn

from mrsbench.methods.rizzo.regression.layers import (
    Activation,
    Dropout,
    Layers,
    Layout,
    Shape,
    require_same_length,
)
from mrsbench.nets.conv_blocks import Sizes


@dataclass(frozen=True)
class ShallowNetLayout(Layout):
    """Each block is `repeats` convolutions, a pool, and dropout of whole channels.

    `output_norm` puts batch norm on the outputs.
    """

    family: Literal["shallownet"]
    widths: Sizes
    kernels: Sizes
    dropouts: tuple[Dropout, ...]
    repeats: PositiveInt
    activation: Activation
    output_norm: bool

    def __post_init__(self) -> None:
        require_same_length(widths=self.widths, kernels=self.kernels, dropouts=self.dropouts)

    def build(self, shape: Shape, outputs: int) -> nn.Sequential:
        layers = Layers(shape, self)
        for width, kernel, dropout in zip(self.widths, self.kernels, self.dropouts, strict=True):
            for _ in range(self.repeats):
                layers.convolve(width, kernel, self.activation)
            layers.pool()
            layers.modules.append(layers.of_rank("Dropout")(dropout))
        layers.head(None, 0, outputs)
        if self.output_norm:
            layers.modules.append(nn.BatchNorm1d(outputs))
        return nn.Sequential(*layers.modules)
