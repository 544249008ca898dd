"""A method from outside the package that trains at once, keeps a diary and fails on demand."""

import json
import math
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import nn

from mrsbench.cli.main import main
from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.assessment import assess
from mrsbench.evaluation.calibration import calibrate
from mrsbench.io.tables import write_json
from mrsbench.reports.run import Outcome
from mrsbench.training.method import Method, MethodSettings

POINTS = 32


@dataclass(frozen=True)
class ToySettings:
    width: int


class Toy(Estimator):
    kind, settings_type = "toy", ToySettings

    def __init__(self, task, settings):
        super().__init__(task, settings)
        self.net = nn.Sequential(
            nn.Linear(POINTS, settings.width),
            nn.BatchNorm1d(settings.width),
            nn.Dropout(0.2),
            nn.Linear(settings.width, len(task.names)),
        )

    def concentrations(self, fid):
        return self.net(fid[:, :POINTS].real).float()

    def predict(self, fid):
        mean = self.concentrations(fid)
        return Estimate.from_covariance(self.task.names, mean, torch.ones_like(mean).diag_embed())


@dataclass(frozen=True)
class ToyMethodSettings(MethodSettings):
    """`offset` is added to the loss. A signal named by `fault` is sent once in a run's life."""

    estimator: ToySettings
    offset: float
    fault: str
    fault_step: int
    spared_runs: list[str]
    reports: bool


class ToyMethod(Method):
    settings_type, estimator_type = ToyMethodSettings, Toy

    def loss(self, batch):
        error = self.estimator.concentrations(batch.fid) - batch.concentrations_mm
        offset = math.nan if self.settings.fault == "diverge" else self.settings.offset
        return error.square().mean() / 100 + offset

    def on_train_batch_start(self, batch, batch_idx):
        super().on_train_batch_start(batch, batch_idx)
        if self.global_step == self.settings.fault_step:
            self._fail(self.settings.fault)
        self._note(step=self.global_step, snr=batch.snr.tolist(), pid=os.getpid())

    def on_train_end(self):
        weights = torch.cat([weight.flatten() for weight in self.parameters()])
        self._note(weights=weights.tolist(), offset=self.settings.offset)

    def conclude(self, data, folder, config):
        if self.settings.reports:
            return super().conclude(data, folder, config)
        calibrate(self.estimator, data.held_out("calibration"))
        self.estimator.save(folder / "model.safetensors")
        test = data.held_out("test")
        metrics = assess(self.estimator, data.task, test, data.prior_mean_mm()).metrics()
        write_json(folder / "metrics.json", metrics)
        validation = data.held_out("validation")
        self._note(folder, test=test.snr.tolist(), validation=validation.snr.tolist())
        return Outcome(metrics, {})

    def _fail(self, fault):
        folder = Path(self.trainer.default_root_dir)
        if fault == "raise":
            raise RuntimeError("out of luck")
        if fault == "meet":
            _meet_another_process(folder.parent)
        spared = (folder / "signalled").exists() or folder.name in self.settings.spared_runs
        if fault.startswith("SIG") and not spared:
            (folder / "signalled").touch()
            os.kill(os.getpid(), signal.Signals[fault])

    def _note(self, folder=None, **entry):
        diary = Path(folder or self.trainer.default_root_dir) / f"diary{self.global_rank}.jsonl"
        with diary.open("a") as file:
            print(json.dumps(entry), file=file)


def _meet_another_process(folder):
    (folder / f"present{os.getpid()}").touch()
    for _ in range(3000):
        if len(list(folder.glob("present*"))) > 1:
            return
        time.sleep(0.1)
    raise TimeoutError("no other worker came")


def run_command(arguments, environment, log):
    """The body of a process that a test starts."""
    os.environ.clear()
    os.environ.update(environment)
    if "SLURM_PROCID" in environment:  # Lightning reads it on import, which is already past.
        from lightning.pytorch.utilities import rank_zero_only

        rank_zero_only.rank = int(environment["SLURM_PROCID"])
    with Path(log).open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    main(arguments)
