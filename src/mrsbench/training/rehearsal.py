"""A few real training steps and a prediction, to see whether and how fast a device does them."""

import statistics
import time
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import lightning
import torch

from mrsbench.estimators.base import Estimator
from mrsbench.estimators.saved import SavedModel
from mrsbench.training.callbacks import is_finite
from mrsbench.training.data.base import SpectraData
from mrsbench.training.devices import make_trainer
from mrsbench.training.method import Training

# The first step also sets things up, and is not timed.
STEPS = 4


@dataclass(frozen=True)
class Pace:
    """A step makes a batch of so many `spectra` and learns from it.

    For a method that takes no steps, it is the quantification of the validation spectra.
    """

    weights: int
    spectra: int
    step_s: float
    gpu_bytes: int  # the most that tensors took up at once


def device_of(accelerator: str, precision: str) -> torch.device:
    """The device that a run with these `trainer` keys would take."""
    return _trainer(accelerator, precision).strategy.root_device


def rehearse(
    method: Training[SavedModel], data: SpectraData, device: torch.device, precision: str
) -> Pace:
    """Train `method` for one epoch of `data`, which should have `STEPS` steps, and then use it."""
    on_gpu, weights, clock = device.type == "cuda", method.weight_count(), _Clock()
    if on_gpu:
        torch.cuda.reset_peak_memory_stats(device)
    if weights:
        method.prepare(data)
    if learns := method.weight_count() > 0:  # A method may be solved in `prepare` alone.
        _trainer(device.type, precision, clock).fit(method, datamodule=data)
        if not is_finite(method):
            raise FloatingPointError("the weights are no longer numbers")
    model, fid = method.to(device).estimator, data.held_out("validation").fid
    if isinstance(model, Estimator):
        started = time.perf_counter()
        estimate = model.estimate(fid)
        clock.ends = clock.ends or [started, time.perf_counter()]
        if estimate.concentrations.value.isnan().all():
            raise FloatingPointError("the estimates are not numbers")
    return Pace(
        weights,
        data.settings.batch_size if learns else len(fid),
        statistics.median(end - start for start, end in pairwise(clock.ends)),
        torch.cuda.max_memory_allocated(device) if on_gpu else 0,
    )


class _Clock(lightning.Callback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_batch_end(self, trainer: lightning.Trainer, method: Any, *_: Any) -> None:
        if method.device.type == "cuda":
            torch.cuda.synchronize(method.device)
        self.ends.append(time.perf_counter())


def _trainer(accelerator: str, precision: str, *callbacks: lightning.Callback) -> lightning.Trainer:
    return make_trainer(
        accelerator=accelerator,
        precision=precision,
        devices=1,
        max_epochs=1,
        callbacks=callbacks,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
        num_sanity_val_steps=0,
    )
