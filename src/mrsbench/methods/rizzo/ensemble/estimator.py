"""Rizzo's stacked ensemble: a small dense network on the answers of frozen members."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator, evaluating
from mrsbench.estimators.saved import build_model
from mrsbench.estimators.supervised import Supervised
from mrsbench.nets.conv_blocks import Sizes, zeroed
from mrsbench.nets.scaler import Scaler
from mrsbench.physics.metabolites import parts_of, with_sums
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task


@dataclass(frozen=True)
class Member:
    """The `kind` and the settings of any estimator, as a model file stores them."""

    kind: str
    settings: dict[str, Any]

    def build(self, task: Task) -> Estimator:
        """The member, untrained."""
        model = build_model(self.kind, task, self.settings)
        if not isinstance(model, Estimator):
            raise InputError(f"a {self.kind} cannot quantify spectra, and so cannot be a member")
        return model


@dataclass(frozen=True)
class EnsembleSettings:
    """`hidden` are the stacker's widths. Without them the members are only averaged."""

    hidden: Sizes | None
    members: tuple[Member, ...] = ()


class Ensemble(Supervised):
    """The stacker adds a correction to the members' average, and starts at none."""

    kind = "ensemble"
    settings_type = EnsembleSettings
    reported: Tensor  # [member, metabolite]
    columns: Tensor  # [member, metabolite]: its place in the member's names, if it is reported

    def __init__(self, task: Task, settings: EnsembleSettings) -> None:
        if len(settings.members) < 2:
            raise InputError("an ensemble needs at least two members")
        members = [each.build(task) for each in settings.members]
        super().__init__(task, settings, _finest_names(task, members))
        self.members: Any = nn.ModuleList(members)
        reported = [[name in member.names for name in self.metabolites] for member in members]
        self.register_buffer("reported", torch.tensor(reported), persistent=False)
        columns = [
            [member.names.index(name) if name in member.names else 0 for name in self.metabolites]
            for member in members
        ]
        self.register_buffer("columns", torch.tensor(columns), persistent=False)
        count = len(self.metabolites)
        self.scaler = Scaler(count, "per_point")
        inputs = (len(members) + 1) * count
        self.stacker = _mlp(inputs, settings.hidden, count) if settings.hidden else None

    def answers(self, fid: Tensor) -> Tensor:
        """[spectrum, member, metabolite], with 0 for what a member does not report."""
        members = zip(self.members, self.columns, strict=True)
        answers = [_values(member, fid).index_select(1, columns) for member, columns in members]
        return torch.stack(answers, dim=1).where(self.reported, 0)

    def concentrations(self, fid: Tensor) -> tuple[Tensor, Tensor]:
        answers = self.answers(fid)
        average = self.average(answers)
        unit = _size(average)
        if self.stacker is None:
            return average, unit
        step = self.scaler.scale * unit
        dissent = (answers - average[:, None]) * self.reported / step[:, None]
        inputs = torch.cat([self.scaler(average / unit), dissent.flatten(1)], dim=1)
        return average + step * self.stacker(inputs).float(), unit

    def fit_scalers(self, batch: Batch) -> None:
        truth = batch.concentrations_mm @ self.picking
        self.scaler.fit(truth / _size(truth))

    def loss(self, batch: Batch) -> Tensor:
        values, unit = self.concentrations(batch.fid)
        error = values - batch.concentrations_mm @ self.picking
        return (error / (self.scaler.scale * unit.mean())).square().mean()

    def average(self, answers: Tensor) -> Tensor:
        """[spectrum, metabolite]: of `answers`, over the members that report each metabolite."""
        return answers.sum(1) / self.reported.sum(0)


def _finest_names(task: Task, members: Sequence[Estimator]) -> tuple[str, ...]:
    """Each metabolite that some member reports, and each sum that is reported without its parts."""
    known = {name for member in members for name in member.names}
    names = [name for name in with_sums(task.names)[0] if name in known]
    return tuple(name for name in names if name in task.names or not known & set(parts_of(name)))


def _values(member: Estimator, fid: Tensor) -> Tensor:
    """[spectrum, name], which for a network leaves out the sums and never leaves the device."""
    if not isinstance(member, Supervised):
        return member.estimate(fid, calibrated=False, check=False).concentrations.value.to(fid.real)
    with evaluating(member):
        return torch.cat([member.concentrations(each)[0] for each in fid.split(member.chunk_size)])


def _size(concentrations: Tensor) -> Tensor:
    return concentrations.abs().mean(1, keepdim=True).clamp(min=1e-30)


def _mlp(inputs: int, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    layers = nn.Sequential()
    for width in hidden:
        layers.extend([nn.Linear(inputs, width), nn.ReLU()])
        inputs = width
    return layers.append(zeroed(nn.Linear(inputs, outputs)))
