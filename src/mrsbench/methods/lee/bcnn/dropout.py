"""Dropout that can also act at test time, as a draw from the network's weights."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class MonteCarloDropout(nn.Module):
    """Ordinary dropout in training. Under `sampling`, one mask serves the whole batch.

    A spectrum's result thus does not depend on the batch that it comes in.
    """

    def __init__(self, probability: float) -> None:
        super().__init__()
        self.probability = probability
        self.generator: torch.Generator | None = None

    def forward(self, x: Tensor) -> Tensor:
        if self.probability == 0 or (self.generator is None and not self.training):
            return x
        if self.generator is not None:
            kept = torch.rand(x.shape[1:], generator=self.generator) >= self.probability
        else:
            # Four 16-bit numbers from each draw: a CPU otherwise spends a sixth of a step here.
            bits = x.new_empty(-(-x.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
            draws = bits.view(torch.int16)[: x.numel()].view(x.shape)
            kept = draws >= int(self.probability * 2**16) - 2**15
        return x * kept.to(x).div_(1 - self.probability)


@contextmanager
def sampling(net: nn.Module, seed: int) -> Iterator[None]:
    """Each forward pass in the block draws new masks. Batch norm is left as it is."""
    layers = [layer for layer in net.modules() if isinstance(layer, MonteCarloDropout)]
    generator = torch.Generator().manual_seed(seed)
    for layer in layers:
        layer.generator = generator
    try:
        yield
    finally:
        for layer in layers:
            layer.generator = None
