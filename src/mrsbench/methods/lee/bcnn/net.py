"""The residual network of Lee's thesis, section 4.2.3, with dropout after every activation."""

import math
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, PositiveInt
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.methods.lee.bcnn.dropout import MonteCarloDropout


@dataclass(frozen=True)
class BayesianResNetLayout:
    """`widths` and `strides` have one entry a block. `hidden` adds a dense layer to the head."""

    stem_width: PositiveInt
    stem_kernel: PositiveInt
    stem_stride: PositiveInt
    widths: Annotated[tuple[PositiveInt, ...], Field(min_length=1)]
    strides: tuple[PositiveInt, ...]
    first_kernel: PositiveInt
    kernel: PositiveInt
    hidden: PositiveInt | None
    dropout: Annotated[float, Field(ge=0, lt=1)]

    def __post_init__(self) -> None:
        if len(self.widths) != len(self.strides):
            raise InputError("widths and strides need one entry for each block")
        if not self.stem_kernel % 2 == self.first_kernel % 2 == self.kernel % 2 == 1:
            raise InputError("kernel sizes must be odd")


class BayesianResNet(nn.Module):
    """A spectrum [batch, point] to the mean and the log variance of another."""

    def __init__(self, points: int, layout: BayesianResNetLayout) -> None:
        super().__init__()
        width, length = layout.stem_width, math.ceil(points / layout.stem_stride)
        self.stem = nn.Sequential(
            _convolution(1, width, layout.stem_kernel, layout.stem_stride),
            _activation(layout.dropout),
        )
        self.blocks = nn.Sequential()
        for index, (wider, stride) in enumerate(zip(layout.widths, layout.strides, strict=True)):
            kernel = layout.kernel if index else layout.first_kernel
            self.blocks.append(_Block(width, wider, kernel, stride, layout.dropout))
            width, length = wider, math.ceil(length / stride)
        features = width * length
        self.neck = nn.Sequential(nn.Flatten())
        if layout.hidden:
            self.neck.extend([nn.Linear(features, layout.hidden), nn.BatchNorm1d(layout.hidden)])
        self.head = nn.Linear(layout.hidden or features, 2 * points)
        # Starting from the mean target leaves no random ripple for the regression to amplify.
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        features = self.neck(self.blocks(self.stem(spectrum[:, None])))
        mean, log_variance = self.head(features).chunk(2, dim=1)
        return mean, log_variance


class _Block(nn.Module):
    def __init__(self, width: int, wider: int, kernel: int, stride: int, dropout: float) -> None:
        super().__init__()
        self.residual = nn.Sequential(
            _convolution(width, wider, kernel, stride),
            _activation(dropout),
            _convolution(wider, wider, kernel, 1),
        )
        same_shape = width == wider and stride == 1
        self.shortcut = nn.Identity() if same_shape else _convolution(width, wider, 1, stride)
        self.activation = _activation(dropout)

    def forward(self, x: Tensor) -> Tensor:
        return self.activation(self.residual(x) + self.shortcut(x))


def _convolution(inputs: int, outputs: int, kernel: int, stride: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv1d(inputs, outputs, kernel, stride, kernel // 2, bias=False), nn.BatchNorm1d(outputs)
    )


def _activation(dropout: float) -> nn.Module:
    return nn.Sequential(nn.ReLU(inplace=True), MonteCarloDropout(dropout))
