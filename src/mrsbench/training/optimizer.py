"""Optimisers and learning-rate schedules."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt
from torch import nn, optim

from mrsbench.simulation.ranges import NonNegative, Positive

_WARM_UP_SHARE = 0.05


@dataclass(frozen=True)
class OptimizerSettings:
    """`cosine` warms up and decays to zero. `step` multiplies by `drop_factor` every `drop_epochs`.

    `momentum` is for `sgd`.
    """

    name: Literal["adamw", "adam", "rmsprop", "sgd"]
    learning_rate: Positive
    weight_decay: NonNegative
    schedule: Literal["cosine", "step", "constant"]
    drop_epochs: PositiveInt
    drop_factor: Positive
    momentum: Annotated[float, Field(ge=0, lt=1)]

    def build(
        self, parameters: Iterable[nn.Parameter] | Iterable[dict[str, Any]], fused: bool = True
    ) -> optim.Optimizer:
        rate, decay = self.learning_rate, self.weight_decay
        match self.name:
            case "adamw":
                return optim.AdamW(parameters, rate, weight_decay=decay, fused=fused)
            case "adam":
                return optim.Adam(parameters, rate, weight_decay=decay, fused=fused)
            case "rmsprop":
                return optim.RMSprop(parameters, rate, alpha=0.9, weight_decay=decay)
            case "sgd":
                return optim.SGD(parameters, rate, self.momentum, weight_decay=decay)

    def rate_factor(self, step: int, total_steps: float, epoch: int) -> float:
        match self.schedule:
            case "constant":
                return 1.0
            case "step":
                return self.drop_factor ** (epoch // self.drop_epochs)
            case "cosine":
                warm_up = min(1.0, (step + 1) / (_WARM_UP_SHARE * total_steps))
                return warm_up * (1 + math.cos(math.pi * min(step / total_steps, 1))) / 2
