"""Training of an ensemble: first any members that were not saved before, then the stacker."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import torch
from pydantic import Field, PositiveInt
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator, load_estimator
from mrsbench.methods.rizzo.ensemble.estimator import Ensemble, EnsembleSettings, Member
from mrsbench.methods.rizzo.regression.estimator import RegressionSettings
from mrsbench.schema import dump
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import Positive
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import SCALING_SPECTRA, MethodSettings
from mrsbench.training.supervised import SupervisedMethod


@dataclass(frozen=True)
class Rate:
    learning_rate: Positive


@dataclass(frozen=True)
class Design:
    estimator: RegressionSettings
    optimizer: Rate


@dataclass(frozen=True)
class EnsembleMethodSettings(MethodSettings):
    """`members` are saved runs. If there are none, `copies` of each of `designs` are trained.

    They then stand still for the last `stacking_share` of the steps, which go to the stacker.
    """

    estimator: EnsembleSettings
    members: tuple[Path, ...]
    designs: dict[str, Design]
    copies: PositiveInt
    stacking_share: Annotated[float, Field(gt=0, lt=1)]


class EnsembleMethod(SupervisedMethod[Ensemble]):
    """Both stages are one Lightning fit, which can be resumed and spread like any other."""

    settings_type, estimator_type = EnsembleMethodSettings, Ensemble
    settings: EnsembleMethodSettings

    def __init__(self, settings: EnsembleMethodSettings, task: Task, seed: int) -> None:
        saved = [_saved_member(path, task) for path in settings.members]
        designs = [] if saved else list(settings.designs.values()) * settings.copies
        members = [Member(member.kind, dump(member.settings)) for member in saved]
        members += [Member(each.estimator.net.family, dump(each.estimator)) for each in designs]
        estimator = replace(settings.estimator, members=tuple(members))
        super().__init__(replace(settings, estimator=estimator), task, seed)
        self._designs = designs
        for index, source in enumerate(saved):
            self.estimator.members[index].requires_grad_(False).load_state_dict(source.state_dict())

    def prepare(self, data: SpectraData) -> None:
        sample = data.training_sample(SCALING_SPECTRA)
        for estimator in self.estimator, *self._trained_members():
            estimator.fit_scalers(sample)

    def parameter_groups(self) -> list[dict[str, Any]]:
        """One for each member that learns, and one for the stacker."""
        parts = [*self._trained_members(), self.estimator.stacker]
        rates = [design.optimizer.learning_rate for design in self._designs]
        rates.append(self.settings.optimizer.learning_rate)
        return [
            {"params": list(part.parameters()), "peak_lr": rate}
            for part, rate in zip(parts, rates, strict=True)
            if part is not None
        ]

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        """Each stage goes through the whole schedule."""
        split, total = self._member_steps(), self.trainer.estimated_stepping_batches
        start, stop = (split, total) if self._stacking() else (0, split)
        step = self.global_step - start
        epoch = step * self.trainer.accumulate_grad_batches // self.trainer.num_training_batches
        factor = self.settings.optimizer.rate_factor(int(step), stop - start, int(epoch))
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["peak_lr"] * factor

    def loss(self, batch: Batch) -> Tensor:
        """In validation it is always the whole ensemble's."""
        if not self.training:
            return self.estimator.loss(batch)
        if self._stacking():
            loss = self.estimator.loss(batch)
        else:
            loss = torch.stack([member.loss(batch) for member in self._trained_members()]).mean()
        # Distributed training waits for a gradient of every weight.
        return loss + sum(0 * weight.sum() for weight in self._idle_weights())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # With no gradient at all, a weight escapes momentum and decay too.
        for weight in self._idle_weights():
            weight.grad = None

    def _trained_members(self) -> list[Any]:
        return list(self.estimator.members) if self._designs else []

    def _member_steps(self) -> float:
        total = self.trainer.estimated_stepping_batches
        if not self._designs:
            return 0
        if self.estimator.stacker is None:
            return total
        if math.isinf(total):
            raise InputError("the ensemble divides its steps in two stages; set trainer.max_epochs")
        return max(1, math.floor(total * (1 - self.settings.stacking_share)))

    def _stacking(self) -> bool:
        return self.global_step >= self._member_steps()

    def _idle_weights(self) -> list[nn.Parameter]:
        parts = self._trained_members() if self._stacking() else [self.estimator.stacker]
        return [weight for part in parts if part is not None for weight in part.parameters()]


def _saved_member(path: Path, task: Task) -> Estimator:
    member = load_estimator(path.expanduser())
    theirs, ours = dump(member.task.protocol), dump(task.protocol)
    # Columns follow the order of the metabolites, which equal mappings need not share.
    differing = [key for key in ours if repr(theirs[key]) != repr(ours[key])]
    if not differing and not _same_basis(member.task, task):
        differing = ["basis"]
    if differing:
        what = f"data={theirs['name']}" if "name" in differing else f"other {', '.join(differing)}"
        raise InputError(
            f"{path} was trained with {what}, and the ensemble has data={ours['name']}; give the "
            "ensemble the data settings of its members"
        )
    return member


def _same_basis(first: Task, second: Task) -> bool:
    if first.basis.names != second.basis.names:
        return False
    size = float(second.basis.fids.abs().max())
    return torch.allclose(first.basis.fids, second.basis.fids, atol=1e-4 * size)
