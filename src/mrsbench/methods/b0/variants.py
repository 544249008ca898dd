"""Variants of a model trained side by side on pairs, so that one run gives a whole table."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.methods.b0.data import PairData, require_pairs
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.ranges import stream_seed
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import Method


class Contest(Method):
    """The entrants are `estimator`, which is saved, and its rivals, which are only scored.

    They start from the same weights and share none, so each learns as it would alone. Small
    training sets are soon learnt by heart, so each ends with its best weights in validation.
    """

    least_losses: Tensor
    from_scratch = False

    def enter(self, rivals: Sequence[Any]) -> None:
        """Add an estimator for each of these settings. A subclass's constructor must call it."""
        self.rivals = nn.ModuleList()
        for settings in rivals:
            torch.manual_seed(stream_seed("weights", self.seed))
            self.rivals.append(self.estimator_type(self.estimator.task, settings))
        nets = (copy.deepcopy(entrant.net) for entrant in self.entrants)
        self.best_nets = nn.ModuleList(nets).requires_grad_(False)
        self.register_buffer("least_losses", torch.full((len(self.entrants),), torch.inf))

    @property
    def entrants(self) -> list[Any]:
        return [self.estimator, *self.rivals]

    @property
    def data(self) -> PairData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @abstractmethod
    def training_losses(self, batch: Any) -> list[Tensor]:
        """One for each entrant."""

    @abstractmethod
    def validation_loss(self, entrant: Any, batch: Any) -> Tensor: ...

    def prepare(self, data: SpectraData) -> None:
        require_pairs(data, self.settings.name)
        self.from_scratch = True

    def setup(self, stage: str) -> None:
        require_pairs(self.data, self.settings.name)
        if self.rivals and not self.from_scratch:
            raise InputError("a comparison starts all its models alike; leave out init_from")

    def eligible(self, index: int) -> bool:
        """Whether an entrant has trained far enough to end with its present weights."""
        return True

    def loss(self, batch: Batch) -> Tensor:
        if self.training:
            return torch.stack(self.training_losses(batch)).sum()
        return self.validation_loss(self.estimator, batch)

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        batch = self.data.held_out("validation").to(self.device)
        for index, entrant in enumerate(self.entrants):
            loss = self.validation_loss(entrant, batch)
            if self.eligible(index) and loss < self.least_losses[index]:
                self.least_losses[index] = loss
                self.best_nets[index].load_state_dict(entrant.net.state_dict())

    def keep_best(self) -> None:
        for entrant, best, loss in zip(
            self.entrants, self.best_nets, self.least_losses, strict=True
        ):
            if loss.isfinite():
                entrant.net.load_state_dict(best.state_dict())
