"""Rizzo's inception networks: convolutions of several sizes side by side."""

from dataclasses import dataclass
from typing import Literal

import torch
from pydantic import PositiveInt
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.methods.rizzo.regression.layers import Activation, Dropout, Layers, Layout, Shape
from mrsbench.nets.conv_blocks import Sizes


@dataclass(frozen=True)
class InceptionLayout(Layout):
    """Each block has a branch of its `widths` for each of `kernels`. They share `max_width`.

    `pool_branch` adds an average pool as a branch. With `reducer_width`, a strided convolution
    stands between blocks; without, each block is pooled. `factorised` makes each square kernel a
    row and then a column.
    """

    family: Literal["inception"]
    widths: Sizes
    kernels: Sizes
    pool_branch: bool
    reducer_width: PositiveInt | None
    factorised: bool
    activation: Activation
    dropout: Dropout

    def build(self, shape: Shape, outputs: int) -> nn.Sequential:
        layers = Layers(shape, self)
        if self.factorised and len(layers.lengths) == 1:
            raise InputError("factorised kernels need a spectrogram as input")
        count = len(self.kernels) + self.pool_branch
        for index, width in enumerate(self.widths, start=1):
            width = max(1, self.capped(width * count) // count)
            layers.add(Parallel(self._branches(layers, width)), width * count)
            layers.modules += layers.activation(layers.channels, self.activation)
            if self.reducer_width is None:
                layers.pool()
            elif index < len(self.widths):
                layers.reduce(self.reducer_width, self.activation)
        layers.head(None, self.dropout, outputs)
        return nn.Sequential(*layers.modules)

    def _branches(self, layers: Layers, width: int) -> list[nn.Module]:
        def branch(kernel: int) -> nn.Module:
            if not self.factorised:
                return layers.convolution(layers.channels, width, kernel)
            row = layers.convolution(layers.channels, width, (1, kernel))
            return nn.Sequential(row, layers.convolution(width, width, (kernel, 1)))

        branches = [branch(kernel) for kernel in self.kernels]
        if self.pool_branch:
            pool = layers.of_rank("AvgPool")(3, 1, 1)
            branches.append(nn.Sequential(pool, layers.convolution(layers.channels, width, 1)))
        return branches


class Parallel(nn.ModuleList):
    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([branch(x) for branch in self], dim=1)
