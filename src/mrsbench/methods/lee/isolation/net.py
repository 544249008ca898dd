"""The target-isolation network of Lee's thesis, section 3.2.6, for one target or for many."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.nets.conv_blocks import conv_blocks, pooled_length, zeroed


@dataclass(frozen=True)
class IsolationCnnLayout:
    """`kernels` and `widths` have one entry a block, and `neurons` sizes the first dense layer.

    With a `rank`, each target's spectrum is a mixture of that many learned shapes, and the first
    dense layer ends in batch norm rather than ReLU.
    """

    kernels: Annotated[tuple[PositiveInt, ...], Field(min_length=1)]
    widths: tuple[PositiveInt, ...]
    neurons: PositiveInt
    repeats: PositiveInt = 2
    stem_stride: PositiveInt = 1
    rank: PositiveInt | None = None

    def __post_init__(self) -> None:
        if len(self.kernels) != len(self.widths):
            raise InputError("kernels and widths need one entry for each block")


class IsolationCnn(nn.Module):
    """A spectrum [batch, point] to one for each target [batch, target, point]."""

    def __init__(self, points: int, targets: int, layout: IsolationCnnLayout) -> None:
        super().__init__()
        pooling = layout.stem_stride, 2, len(layout.widths)
        features = layout.widths[-1] * pooled_length(points, *pooling)
        self.blocks = conv_blocks(layout.kernels, layout.widths, layout.repeats, *pooling)
        self.neck = nn.Sequential(nn.Flatten(), nn.Linear(features, layout.neurons))
        self.head: nn.Module
        if layout.rank:
            self.neck.append(nn.BatchNorm1d(layout.neurons))
            self.head = _Mixtures(layout.neurons, targets, points, layout.rank)
        else:
            self.neck.append(nn.ReLU(inplace=True))
            dense = zeroed(nn.Linear(layout.neurons, targets * points))
            self.head = nn.Sequential(dense, nn.Unflatten(1, (targets, points)))

    def forward(self, spectrum: Tensor) -> Tensor:
        return self.head(self.neck(self.blocks(spectrum[:, None])))


class _Mixtures(nn.Module):
    def __init__(self, features: int, targets: int, points: int, rank: int) -> None:
        super().__init__()
        self.shares = nn.Sequential(
            nn.Linear(features, targets * rank), nn.Unflatten(1, (targets, rank))
        )
        self.shapes = nn.Parameter(torch.zeros(targets, rank, points))

    def forward(self, features: Tensor) -> Tensor:
        return torch.einsum("btr,trp->btp", self.shares(features), self.shapes)
