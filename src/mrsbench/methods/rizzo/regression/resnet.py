"""Rizzo's ResNet: pooled stems, then stages of pooled bottleneck units."""

from dataclasses import dataclass
from typing import Literal

from pydantic import PositiveInt
from torch import Tensor, nn

from mrsbench.methods.rizzo.regression.layers import (
    Dropout,
    Layers,
    Layout,
    Shape,
    require_same_length,
)
from mrsbench.nets.conv_blocks import Sizes


@dataclass(frozen=True)
class ResNetLayout(Layout):
    """The last three lists have an entry for each stage.

    A stage has one unit for each of its `kernels`, which are those of the middle convolutions.
    """

    family: Literal["resnet"]
    stem_widths: tuple[PositiveInt, ...]
    inner_widths: Sizes
    outer_widths: Sizes
    kernels: tuple[Sizes, ...]
    hidden: PositiveInt
    dropout: Dropout

    def __post_init__(self) -> None:
        require_same_length(
            inner_widths=self.inner_widths, outer_widths=self.outer_widths, kernels=self.kernels
        )

    def build(self, shape: Shape, outputs: int) -> nn.Sequential:
        layers = Layers(shape, self)
        for width in self.stem_widths:
            layers.convolve(width, 3, "relu")
            layers.pool()
        stages = zip(self.inner_widths, self.outer_widths, self.kernels, strict=True)
        for inner, outer, kernels in stages:
            for kernel in kernels:
                unit = Bottleneck(layers, self.capped(inner), self.capped(outer), kernel)
                layers.add(unit, self.capped(outer))
                layers.pool()
        layers.head(self.hidden, self.dropout, outputs)
        return nn.Sequential(*layers.modules)


class Bottleneck(nn.Module):
    """The unit that follows `layers`. It starts as the identity, which speeds short trainings."""

    def __init__(self, layers: Layers, inner: int, outer: int, kernel: int) -> None:
        super().__init__()
        channels, norm = layers.channels, layers.of_rank("BatchNorm")(outer)
        nn.init.zeros_(norm.weight)
        self.branch = nn.Sequential(
            layers.convolution(channels, inner, 1),
            *layers.activation(inner, "relu"),
            layers.convolution(inner, inner, kernel),
            *layers.activation(inner, "relu"),
            layers.convolution(inner, outer, 1),
            norm,
        )
        self.skip = nn.Identity() if channels == outer else layers.convolution(channels, outer, 1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.skip(x) + self.branch(x)).relu()
