"""A residual network of gated dense layers."""

from dataclasses import dataclass

from pydantic import PositiveInt
from torch import Tensor, nn


@dataclass(frozen=True)
class GatedMlpLayout:
    width: PositiveInt
    blocks: PositiveInt


class GatedMlp(nn.Module):
    """Gates multiply features, as a linear estimate must be scaled by linewidth and noise."""

    def __init__(self, inputs: int, outputs: int, layout: GatedMlpLayout) -> None:
        super().__init__()
        self.stem = nn.Linear(inputs, layout.width)
        self.blocks = nn.ModuleList(_Block(layout.width) for _ in range(layout.blocks))
        self.head = nn.Linear(layout.width, outputs)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, features: Tensor) -> Tensor:
        x = self.stem(features)
        for block in self.blocks:
            x = x + block(x)
        return self.head(x).float()


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.expand = nn.Linear(width, 2 * width)
        self.mix = nn.Linear(width, width)
        nn.init.zeros_(self.mix.weight)

    def forward(self, x: Tensor) -> Tensor:
        value, gate = self.expand(self.norm(x)).chunk(2, dim=-1)
        return self.mix(value * nn.functional.silu(gate))
