"""Plain 1D convolution blocks, and the pieces that several networks share."""

from collections.abc import Sequence
from typing import Annotated

import torch
from pydantic import Field, PositiveInt
from torch import nn

from mrsbench.errors import InputError

# The widths or kernel sizes of a network's layers, as a config gives them.
Sizes = Annotated[tuple[PositiveInt, ...], Field(min_length=1)]


def conv_blocks(
    kernels: Sequence[int],
    widths: Sequence[int],
    repeats: int,
    stem_stride: int,
    pool_stride: int,
    pools: int,
) -> nn.Sequential:
    """Blocks of `repeats` times convolution, batch norm and ReLU, for input [batch, 1, point].

    Only the very first convolution is strided. Each of the first `pools` blocks ends in a pool.
    """
    blocks, channels, stride = nn.Sequential(), 1, stem_stride
    for index, (kernel, width) in enumerate(zip(kernels, widths, strict=True)):
        block = nn.Sequential()
        for _ in range(repeats):
            if kernel % 2 == 0:
                block.append(nn.ZeroPad1d((0, 1)))
            block.append(nn.Conv1d(channels, width, kernel, stride, (kernel - 1) // 2, bias=False))
            block.extend([nn.BatchNorm1d(width), nn.ReLU(inplace=True)])
            channels, stride = width, 1
        if index < pools:
            block.append(nn.MaxPool1d(2, pool_stride))
        blocks.append(block)
    return blocks


def pooled_length(points: int, stem_stride: int, pool_stride: int, pools: int) -> int:
    """How many of `points` the blocks leave."""
    length = -(-points // stem_stride)
    for _ in range(pools):
        if length < 2:
            raise InputError(
                f"a window of {points} points is too short for {pools} pooling layers; use fewer "
                "blocks or a longer data.protocol.window"
            )
        length = (length - 2) // pool_stride + 1
    return length


def zeroed(layer: nn.Linear) -> nn.Linear:
    """An output layer that starts with no random ripple, which quantification would amplify."""
    with torch.no_grad():
        for weight in layer.parameters():
            weight.zero_()
    return layer
