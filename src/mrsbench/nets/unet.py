"""A one-dimensional U-Net (Ronneberger et al., MICCAI 2015)."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import interpolate


@dataclass(frozen=True)
class UNetLayout:
    """Each level has the width of its `convolutions`, and of the strided one that leads down.

    A `stem_stride` above 1 makes the whole net work at that coarser step. Its few layers could
    not then tell where in the signal they are, so each place gets a bias of its own.
    """

    levels: Annotated[tuple[tuple[PositiveInt, PositiveInt], ...], Field(min_length=1)]
    stem_stride: PositiveInt
    convolutions: PositiveInt = 1


class UNet(nn.Module):
    """From [batch, input, point] to [batch, output, point]. `width_factor` scales every width."""

    def __init__(
        self, inputs: int, outputs: int, points: int, layout: UNetLayout, width_factor: float = 1.0
    ) -> None:
        super().__init__()
        levels = [[max(1, round(width_factor * width)) for width in row] for row in layout.levels]
        stride, count, first = layout.stem_stride, layout.convolutions, levels[0][0]
        self.outputs = outputs
        self.stem = nn.Conv1d(inputs, first, 2 * stride + 1, stride, stride)
        self.places = nn.Parameter(torch.randn(first, -(-points // stride))) if stride > 1 else None
        self.across, self.down, self.up = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        channels = first
        for width, lower in levels:
            self.across.append(_block(channels, width, count))
            self.down.append(_block(width, lower, 1, stride=2))
            channels = lower
        self.bottom = _block(channels, channels, count - 1)
        for width, _ in reversed(levels):
            self.up.append(_block(channels + width, width, count))
            channels = width
        # Each place draws all the points that its step covers.
        self.head = nn.Conv1d(channels, outputs * stride, 1)

    def forward(self, signal: Tensor) -> Tensor:
        x = self.stem(signal)
        if self.places is not None:
            x = x + self.places
        skips = []
        for across, down in zip(self.across, self.down, strict=True):
            skips.append(across(x))
            x = down(skips[-1])
        x = self.bottom(x)
        for up, skip in zip(self.up, reversed(skips), strict=True):
            x = up(torch.cat([interpolate(x, skip.shape[-1]), skip], dim=1))
        points = self.head(x).unflatten(1, (self.outputs, -1)).mT.flatten(2)
        return points[..., : signal.shape[-1]]


def _block(channels: int, width: int, count: int, stride: int = 1) -> nn.Sequential:
    block = nn.Sequential()
    for _ in range(count):
        convolution = nn.Conv1d(channels, width, 3, stride, 1, bias=False)
        block.extend([convolution, nn.BatchNorm1d(width), nn.ReLU()])
        channels = width
    return block
