"""The intact-spectrum network of Lee's thesis, section 2.2.4."""

import math
from dataclasses import dataclass

from pydantic import PositiveInt
from torch import Tensor, nn

from mrsbench.nets.conv_blocks import conv_blocks, pooled_length, zeroed


@dataclass(frozen=True)
class IntactCnnLayout:
    """The first block has `width` / sqrt(`repeats`) filters, and each later one twice as many.

    `stem_kernel` is the first block's, if not `kernel`. `hidden` adds a dense layer to the head.
    """

    blocks: PositiveInt
    repeats: PositiveInt
    width: PositiveInt
    kernel: PositiveInt
    stem_kernel: PositiveInt | None
    stem_stride: PositiveInt
    pool_stride: PositiveInt
    hidden: PositiveInt | None


class IntactCnn(nn.Module):
    """A spectrum [batch, point] to another."""

    def __init__(self, points: int, layout: IntactCnnLayout) -> None:
        super().__init__()
        first = max(1, round(layout.width / math.sqrt(layout.repeats)))
        widths = [first * 2**index for index in range(layout.blocks)]
        kernels = [layout.stem_kernel or layout.kernel, *[layout.kernel] * (layout.blocks - 1)]
        pooling = layout.stem_stride, layout.pool_stride, layout.blocks - 1
        features = widths[-1] * pooled_length(points, *pooling)
        self.blocks = conv_blocks(kernels, widths, layout.repeats, *pooling)
        self.neck = nn.Sequential(nn.Flatten())
        if layout.hidden:
            self.neck.extend([nn.Linear(features, layout.hidden), nn.BatchNorm1d(layout.hidden)])
        self.head = zeroed(nn.Linear(layout.hidden or features, points))

    def forward(self, spectrum: Tensor) -> Tensor:
        return self.head(self.neck(self.blocks(spectrum[:, None])))
