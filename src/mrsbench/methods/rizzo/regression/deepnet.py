"""Rizzo's DeepNet: many narrow, pooled layers and a dense one."""

from dataclasses import dataclass
from typing import Literal

from pydantic import PositiveInt
from torch import nn

from mrsbench.methods.rizzo.regression.layers import (
    Dropout,
    Layers,
    Layout,
    Shape,
    require_same_length,
)
from mrsbench.nets.conv_blocks import Sizes


@dataclass(frozen=True)
class DeepNetLayout(Layout):
    family: Literal["deepnet"]
    widths: Sizes
    kernels: Sizes
    hidden: PositiveInt
    dropout: Dropout

    def __post_init__(self) -> None:
        require_same_length(widths=self.widths, kernels=self.kernels)

    def build(self, shape: Shape, outputs: int) -> nn.Sequential:
        layers = Layers(shape, self)
        for width, kernel in zip(self.widths, self.kernels, strict=True):
            layers.convolve(width, kernel, "relu")
            layers.pool()
        layers.head(self.hidden, self.dropout, outputs)
        return nn.Sequential(*layers.modules)
