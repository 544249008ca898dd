"""Rizzo's U-Net, which draws single metabolites' spectra out of a whole one."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn
from torch.nn.functional import interpolate


@dataclass(frozen=True)
class UNetLayout:
    """Each level has the width of its convolution, and of the strided one that leads down.

    A `stem_stride` above 1 makes the whole net work at that coarser step. Its few layers could
    not then tell where in the spectrum they are, so each place gets a bias of its own.
    """

    levels: Annotated[tuple[tuple[PositiveInt, PositiveInt], ...], Field(min_length=1)]
    stem_stride: PositiveInt


class IsolationUNet(nn.Module):
    """From [batch, point] to [batch, output, point]. `width_factor` multiplies every width."""

    def __init__(self, points: int, outputs: int, layout: UNetLayout, width_factor: float) -> None:
        super().__init__()
        levels = [[max(1, round(width_factor * width)) for width in row] for row in layout.levels]
        stride, first = layout.stem_stride, levels[0][0]
        self.stem = nn.Conv1d(1, first, 2 * stride + 1, stride, stride)
        self.places = nn.Parameter(torch.randn(first, -(-points // stride))) if stride > 1 else None
        self.across, self.down, self.up = nn.ModuleList(), nn.ModuleList(), nn.ModuleList()
        channels = first
        for width, lower in levels:
            self.across.append(_convolution(channels, width))
            self.down.append(_convolution(width, lower, stride=2))
            channels = lower
        for width, _ in reversed(levels):
            self.up.append(_convolution(channels + width, width))
            channels = width
        self.head = nn.Conv1d(channels, outputs, 1)

    def forward(self, spectrum: Tensor) -> Tensor:
        x = self.stem(spectrum[:, None])
        if self.places is not None:
            x = x + self.places
        skips = []
        for across, down in zip(self.across, self.down, strict=True):
            skips.append(across(x))
            x = down(skips[-1])
        for up, skip in zip(self.up, reversed(skips), strict=True):
            x = up(torch.cat([interpolate(x, skip.shape[-1]), skip], dim=1))
        return interpolate(self.head(x), spectrum.shape[-1])


def _convolution(channels: int, width: int, stride: int = 1) -> nn.Sequential:
    convolution = nn.Conv1d(channels, width, 3, stride, 1, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm1d(width), nn.ReLU())
