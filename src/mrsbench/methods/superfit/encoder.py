"""The encoder that Superfit has two of (Klein, sections 2.2.2 and 2.2.3)."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from mrsbench.nets.conv_blocks import Sizes, zeroed


@dataclass(frozen=True)
class EncoderLayout:
    """A block for each of `widths`: `convolutions` layers, then a pool that halves the length.

    The very first convolution has the step `stem_stride`. `hidden` lists the dense layers that
    come before the output layer.
    """

    widths: Sizes
    convolutions: PositiveInt
    kernel: PositiveInt
    stem_stride: PositiveInt
    hidden: tuple[PositiveInt, ...]
    leaky_slope: Annotated[float, Field(ge=0, lt=1)]


class SuperfitEncoder(nn.Sequential):
    """From real spectra [batch, point] to `outputs` numbers each, which start at zero."""

    def __init__(self, points: int, outputs: int, layout: EncoderLayout) -> None:
        super().__init__()
        channels, stride, kernel = 1, layout.stem_stride, layout.kernel
        for width in layout.widths:
            for _ in range(layout.convolutions):
                self.append(nn.Conv1d(channels, width, kernel, stride, kernel // 2, bias=False))
                self.extend([nn.BatchNorm1d(width), nn.LeakyReLU(layout.leaky_slope)])
                points = (points - kernel % 2) // stride + 1
                channels, stride = width, 1
            self.append(nn.MaxPool1d(2, ceil_mode=True))
            points = -(-points // 2)
        self.append(nn.Flatten())
        features = channels * points
        for width in layout.hidden:
            self.extend([nn.Linear(features, width, bias=False), nn.LeakyReLU(layout.leaky_slope)])
            features = width
        for layer in self:
            if isinstance(layer, nn.Conv1d | nn.Linear):
                nn.init.xavier_normal_(layer.weight)
        self.append(zeroed(nn.Linear(features, outputs, bias=False)))

    def forward(self, spectra: Tensor) -> Tensor:
        return super().forward(spectra[:, None]).float()
