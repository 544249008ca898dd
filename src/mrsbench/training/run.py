"""One run from start to finish: train, calibrate, save, test and report."""

import logging
import warnings
from pathlib import Path

import lightning

from mrsbench.errors import InputError
from mrsbench.reports.run import Outcome
from mrsbench.training.data.base import SpectraData
from mrsbench.training.methods.base import Method


def run(
    method: Method, data: SpectraData, trainer: lightning.Trainer, folder: Path, config: str
) -> Outcome | None:
    """Only the first process goes on after training, so scores do not depend on the devices."""
    if method.needs_truth and not data.has_truth:
        raise InputError(
            f"model={method.settings.name} needs known concentrations, which "
            f"data={data.settings.name} lacks; choose simulated data, or model=superfit"
        )
    if any(weight.requires_grad for weight in method.parameters()):
        method.prepare(data)
        trainer.fit(method, datamodule=data)
    if not trainer.is_global_zero:
        return None
    if not all(weight.isfinite().all() for weight in method.parameters()):
        raise InputError("training diverged; lower model.optimizer.learning_rate")

    print("Calibrating and testing")
    method.to(trainer.strategy.root_device)
    return method.conclude(data, folder, config)


def quieten_lightning() -> None:
    """Silence Lightning's banners, and advice that does not apply to simulated batches."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        "does not have many workers",
        "LeafSpec",
        "is smaller than the logging interval",
    ):
        warnings.filterwarnings("ignore", message=f".*{message}")
