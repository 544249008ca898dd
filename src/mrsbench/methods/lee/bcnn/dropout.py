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
        if self.generator is None:
            return nn.functional.dropout(x, self.probability, self.training)
        kept = torch.rand(x.shape[1:], generator=self.generator) >= self.probability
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
