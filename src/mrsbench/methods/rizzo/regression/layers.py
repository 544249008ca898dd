"""What Rizzo's families share: layers that suit 1D and 2D input alike, and the compact size."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt
from torch import nn

from mrsbench.errors import InputError

Activation = Literal["elu", "relu"]
Dropout = Annotated[float, Field(ge=0, lt=1)]
# Channels, then time if there is such an axis, then frequency.
Shape = tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """How far a design is shrunk.

    `stem_bins` puts a linear, strided convolution in front, which leaves that many bins along
    frequency. They are not pooled any further. It reads `stem_frames` frames of a spectrogram at
    once. No convolution has more than `max_width` filters.
    """

    stem_bins: PositiveInt | None
    max_width: PositiveInt | None
    stem_frames: PositiveInt = field(default=16, kw_only=True)

    def capped(self, width: int) -> int:
        return min(width, self.max_width or width)


class Layers:
    """Collects layers in `modules`, and keeps track of the shape that they leave."""

    def __init__(self, shape: Shape, layout: Layout) -> None:
        self.layout = layout
        self.channels, self.lengths = shape[0], tuple(shape[1:])
        self.modules: list[nn.Module] = []
        if layout.stem_bins is not None:
            self._stem(layout.stem_bins)

    def of_rank(self, name: str) -> Any:
        """The class `nn.<name>1d` or `nn.<name>2d`."""
        return getattr(nn, f"{name}{len(self.lengths)}d")

    def convolution(
        self, channels: int, width: int, kernel: int | Shape, stride: int | Shape = 1
    ) -> nn.Module:
        kernels = (kernel,) * len(self.lengths) if isinstance(kernel, int) else kernel
        if any(size % 2 == 0 for size in kernels):
            raise InputError(f"kernel sizes must be odd, which {kernel} is not")
        # Taps beyond this reach would only ever meet padding.
        sizes = [min(size, 2 * n - 1) for size, n in zip(kernels, self.lengths, strict=True)]
        return self.of_rank("Conv")(channels, width, sizes, stride, [size // 2 for size in sizes])

    def activation(self, width: int, kind: Activation) -> list[nn.Module]:
        """ReLU comes with batch norm, and ELU without."""
        return [nn.ELU()] if kind == "elu" else [self.of_rank("BatchNorm")(width), nn.ReLU()]

    def add(self, module: nn.Module, width: int) -> None:
        self.modules.append(module)
        self.channels = width

    def convolve(self, width: int, kernel: int, activation: Activation) -> None:
        width = self.layout.capped(width)
        self.add(self.convolution(self.channels, width, kernel), width)
        self.modules += self.activation(width, activation)

    def pool(self) -> None:
        steps = self._halving()
        if max(steps) > 1:
            self.modules.append(self.of_rank("MaxPool")(steps, ceil_mode=True))
            self._shorten(steps)

    def reduce(self, width: int, activation: Activation) -> None:
        """Halve the lengths by a strided convolution."""
        width, steps = self.layout.capped(width), self._halving()
        self.add(self.convolution(self.channels, width, 3, steps), width)
        self.modules += self.activation(width, activation)
        self._shorten(steps)

    def head(self, hidden: int | None, dropout: float, outputs: int) -> None:
        """The last layer is linear, so that small concentrations are not biased upwards."""
        features = self.channels * math.prod(self.lengths)
        self.modules.append(nn.Flatten())
        if hidden is not None:
            self.modules += [nn.Linear(features, hidden), nn.ReLU()]
        self.modules += [nn.Dropout(dropout), nn.Linear(hidden or features, outputs)]

    def _stem(self, bins: int) -> None:
        *frames, points = self.lengths
        if bins > points:
            raise InputError(f"stem_bins must not exceed the {points} bins of this input")
        strides = (*(min(n, self.layout.stem_frames) for n in frames), points // bins)
        # Patches overlap along frequency, so that every line lies well inside one of them.
        reach = strides[-1] // 2
        kernel = (*strides[:-1], strides[-1] + 2 * reach)
        padding = (*(0 for _ in strides[:-1]), reach)
        width = self.layout.capped(self.channels * math.prod(strides))
        self.add(self.of_rank("Conv")(self.channels, width, kernel, strides, padding), width)
        self.lengths = tuple(n // step for n, step in zip(self.lengths, strides, strict=True))

    def _halving(self) -> Shape:
        *in_time, in_frequency = (min(n, 2) for n in self.lengths)
        return (*in_time, 1 if self.layout.stem_bins else in_frequency)

    def _shorten(self, steps: Shape) -> None:
        self.lengths = tuple(-(-n // step) for n, step in zip(self.lengths, steps, strict=True))


def require_same_length(**lists: tuple[Any, ...]) -> None:
    if len({len(values) for values in lists.values()}) > 1:
        raise InputError(f"{', '.join(lists)} must be lists of one length")
