"""Spectra from the simulator: fresh for every batch, or a fixed set as in the papers."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, ClassVar

import torch
from pydantic import Field
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.bases import read_basis
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.metabolites import MACROMOLECULES
from mrsbench.simulation.bases import protocol_basis
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.elements import mixed
from mrsbench.simulation.protocol import Protocol, Task
from mrsbench.simulation.ranges import Split, seeded
from mrsbench.simulation.simulator import Simulator
from mrsbench.training.data.base import DataSettings, SpectraData

# Of a metabolite's power.
_LEAST_SHARE_IN_WINDOW = 0.05


@dataclass(frozen=True)
class SimulatedSettings(DataSettings):
    """`train_size` fixes the training set. `basis_file` replaces the simulated basis."""

    protocol: Protocol
    train_size: Annotated[int, Field(ge=2)] | None
    basis_file: Path | None


class SimulatedData(SpectraData):
    settings_type: ClassVar[type] = SimulatedSettings

    def __init__(self, settings: SimulatedSettings, seed: int) -> None:
        super().__init__(settings, seed)
        self.task = make_task(settings.protocol, settings.basis_file)
        self.simulator = Simulator(self.task)
        self._training_simulator = self.simulator

    @property
    def train_size(self) -> int | None:
        return self.settings.train_size

    def train_dataloader(self) -> torch.utils.data.DataLoader:
        if self.train_size is not None:
            self.training_set  # noqa: B018 (made here, or each worker would make its own)
        elif self.trainer is not None and self.settings.num_workers == 0:
            self._training_simulator = Simulator(self.task, self.trainer.strategy.root_device)
        return super().train_dataloader()

    def train_batch(self, number: int) -> Batch:
        if self.train_size is not None:
            return self.training_set[self.shuffled_rows(number)]
        simulator = self._training_simulator
        generator = seeded("train", self.seed, number, device=simulator.device)
        return simulator(self.settings.batch_size, generator)

    def held_out(self, split: Split) -> Batch:
        if (rows := self.fold_rows(split)) is not None:
            return self.training_set[rows]
        return self.simulator.fixed_set(self.settings.size(split), split, seed=0)

    def prior_mean_mm(self) -> Tensor:
        return self.task.protocol.concentration_bounds_mm().mean(0)

    @cached_property
    def training_set(self) -> Batch:
        """The fixed set of `train_size` spectra."""
        return self.simulator.fixed_set(self.settings.train_size, "fixed train", self.seed)


def make_task(protocol: Protocol, basis_file: Path | None) -> Task:
    """The task of `protocol`, with a simulated basis or the user's, which is taken as exact."""
    acquisition = protocol.acquisition
    if basis_file is None:
        return _checked(Task(protocol, replace(protocol_basis(protocol), variations=None)))
    basis, notes = read_basis(basis_file, acquisition)
    for note in notes:
        print(f"{basis_file}: {note}")
    names = [*protocol.names, *({MACROMOLECULES} & set(basis.names))]
    basis = mixed(basis, names, protocol.mixtures)
    basis = basis.resampled(acquisition).broadened_to(protocol.basis_linewidth_hz)
    variation = replace(protocol.variation, basis=(0.0, 0.0), spin_systems=(0.0, 0.0))
    protocol = replace(protocol, variation=variation, other_sequences=(), relaxation_tr_ms=None)
    return _checked(Task(replace(protocol, basis_linewidth_hz=basis.linewidth_hz), basis))


def _checked(task: Task) -> Task:
    """A network cannot learn a metabolite that lies outside its window."""
    basis = task.basis.select(task.names).broadened_to(task.protocol.target_linewidth_hz)
    inside = task.spectrum(basis.fids).abs().square().sum(1)
    whole = to_spectrum(basis.fids, task.protocol.window.fft_points).abs().square().sum(1)
    unseen = (inside < _LEAST_SHARE_IN_WINDOW * whole) & (
        task.protocol.concentration_bounds_mm()[1] > 0
    )
    if unseen.any():
        low, high = task.ppm()[[0, -1]].tolist()
        names = ", ".join(name for name, out in zip(task.names, unseen, strict=True) if out)
        raise InputError(
            f"the window, from {low:.1f} to {high:.1f} ppm, lacks {names}; widen it, as by "
            "data.protocol.window.points=null ++data.protocol.window.stop_ppm=4.5"
        )
    return task
