"""What goes on around the training loop."""

import math
import sys
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from torch import nn

from mrsbench.training.devices import quieten_lightning
from mrsbench.training.tracking import log_outcome

TRAIN_LOSS, VAL_LOSS = "train/loss", "val/loss"
_RECORD = "record/"


@dataclass
class Record:
    """A training so far, over all its starts. The times are those of the first rank.

    `val_loss` is that of the last epoch, or of `best_epoch` if the model has got its weights back.
    """

    epochs: float = 0
    steps: float = 0
    wall_s: float = 0
    cpu_s: float = 0
    val_loss: float | None = None
    best_epoch: float | None = None

    @staticmethod
    def of(trainer: lightning.Trainer) -> "Record":
        """As `Continuity` left it. Only weights and these metrics come back from spawned ranks."""
        metrics = trainer.callback_metrics
        keys = [key for key in metrics if key.startswith(_RECORD)]
        return Record(**{key.removeprefix(_RECORD): float(metrics[key]) for key in keys})

    @staticmethod
    def put(trainer: lightning.Trainer, **values: float | None) -> None:
        """Leave these fields for `of`, when training ends. The first value of a field counts."""
        for name, value in values.items():
            if value is not None:
                number = torch.tensor(value, dtype=torch.float64)
                trainer.callback_metrics.setdefault(_RECORD + name, number)


class Stopwatch:
    def __init__(self) -> None:
        self._wall_s, self._cpu_s = time.perf_counter(), time.process_time()

    def add_lap_to(self, record: Record) -> None:
        wall_s, cpu_s = time.perf_counter(), time.process_time()
        record.wall_s += wall_s - self._wall_s
        record.cpu_s += cpu_s - self._cpu_s
        self._wall_s, self._cpu_s = wall_s, cpu_s


class Continuity(lightning.Callback):
    """Keeps what Lightning's checkpoint lacks, and ends a training that has diverged."""

    def setup(self, trainer: lightning.Trainer, method: Any, stage: str) -> None:
        quieten_lightning()  # for a spawned process
        self._record, self._watch = Record(), Stopwatch()

    def on_train_epoch_end(self, trainer: lightning.Trainer, method: Any) -> None:
        record = self._record
        record.epochs, record.steps = trainer.current_epoch + 1, trainer.global_step
        self._watch.add_lap_to(record)
        if VAL_LOSS in trainer.callback_metrics:
            record.val_loss = float(trainer.callback_metrics[VAL_LOSS])
            trainer.should_stop |= not math.isfinite(record.val_loss)

    def on_save_checkpoint(self, trainer: Any, method: Any, checkpoint: dict[str, Any]) -> None:
        stopped = bool(trainer.should_stop)
        checkpoint["mrsbench"] = {"format": 1, "record": asdict(self._record), "stopped": stopped}

    def on_load_checkpoint(self, trainer: Any, method: Any, checkpoint: dict[str, Any]) -> None:
        self._record = Record(**checkpoint["mrsbench"]["record"])
        trainer.should_stop = checkpoint["mrsbench"]["stopped"]
        trainer.datamodule.first_epoch = int(self._record.epochs)

    def on_fit_end(self, trainer: lightning.Trainer, method: Any) -> None:
        Record.put(trainer, **asdict(self._record))


class Progress(TQDMProgressBar):
    """A bar in a terminal, and one line an epoch in a log file."""

    def setup(self, trainer: lightning.Trainer, method: Any, stage: str) -> None:
        super().setup(trainer, method, stage)
        if not sys.stdout.isatty():
            self.disable()

    def on_train_epoch_end(self, trainer: lightning.Trainer, method: Any) -> None:
        # Reading them averages over the ranks, so all must do it at the same point.
        shown = self.get_metrics(trainer, method).items()
        super().on_train_epoch_end(trainer, method)
        if trainer.is_global_zero and not sys.stdout.isatty():
            losses = "".join(f"  {name} {value:.4g}" for name, value in shown)
            print(f"Epoch {trainer.current_epoch}{losses}", flush=True)

    def get_metrics(self, trainer: lightning.Trainer, method: Any) -> dict[str, Any]:
        # Logged for the bar, the loss would be fetched from the device at every step.
        loss = trainer.callback_metrics.get(TRAIN_LOSS)
        return ({} if loss is None else {TRAIN_LOSS: float(loss)}) | trainer.progress_bar_metrics


class Preview(lightning.Callback):
    """Sends scores and a figure of validation spectra to the loggers while training goes on."""

    def __init__(self, every_n_epochs: int) -> None:
        self.every_n_epochs = every_n_epochs

    def on_validation_end(self, trainer: Any, method: Any) -> None:
        due = self.every_n_epochs > 0 and (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if not (due and trainer.is_global_zero and trainer.loggers and is_finite(method)):
            return
        if outcome := method.preview(trainer.datamodule):
            log_outcome(trainer.loggers, outcome, "val", trainer.global_step)


class Compile(lightning.Callback):
    """Compiles the nets for training alone: inductor has no kernels for complex spectra."""

    def on_fit_start(self, trainer: lightning.Trainer, method: Any) -> None:
        for net in _nets(method):
            net.forward = torch.compile(net.forward)  # Module.compile would skip a Sequential.

    def on_fit_end(self, trainer: lightning.Trainer, method: Any) -> None:
        # Testing has other shapes and modes, each of which would be compiled anew.
        for net in _nets(method):
            del net.forward


def is_finite(method: nn.Module) -> bool:
    return all(weight.isfinite().all() for weight in method.parameters())


def _nets(module: nn.Module) -> Iterator[nn.Module]:
    """The outermost parts that have weights and can be called."""
    for part in module.children():
        if type(part).forward is nn.Module.forward:
            yield from _nets(part)
        elif any(weight.requires_grad for weight in part.parameters()):
            yield part
