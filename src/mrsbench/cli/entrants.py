"""The models of a benchmark: loaded if they exist, and otherwise trained."""

import hashlib
import json
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mrsbench.cli.config import compose, config_errors
from mrsbench.cli.unread import TRAIN_KEYS, refuse_unread
from mrsbench.estimators.base import load_estimator
from mrsbench.estimators.devices import choose_device
from mrsbench.evaluation.assessment import require_same_acquisition
from mrsbench.evaluation.leaderboard.board import BoardSettings, Entrant
from mrsbench.io.models import MODEL_FILE
from mrsbench.simulation.protocol import Task
from mrsbench.training.folder import TIMING_FILE

_INTERRUPTED = 130


class BenchmarkRuns:
    """A run's folder is named after its overrides, so other settings never reuse it."""

    def __init__(self, folder: Path, task: Task, overrides: Sequence[str]) -> None:
        self.task, self.overrides = task, overrides
        self._folder = folder / hashlib.sha256(repr(sorted(overrides)).encode()).hexdigest()[:8]

    def check(self, models: Sequence[str]) -> None:
        """Refuse a mistaken name or key, also if no model is left to train with it."""
        choices = [[f"model={name}"] for name in models if name.isidentifier()]
        with config_errors("models", "out", *BoardSettings.__dataclass_fields__):
            for choice in choices or [[]]:
                config = compose("train", [*choice, *self.overrides])
                refuse_unread(config, self.overrides, TRAIN_KEYS)

    def gather(self, models: Sequence[str]) -> tuple[list[Entrant], list[str]]:
        """The entrants, and a line for each model that could not be trained."""
        # A run that cannot be loaded shows before the first training starts.
        given = {name: self._load(Path(name)) for name in models if not name.isidentifier()}
        entrants: list[Entrant] = []
        refused = []
        for name in models:
            if name in given or self._trained(name):
                entrant = given.get(name) or replace(self._load(self._folder / name), name=name)
                if any(other.name == entrant.name for other in entrants):
                    entrant = replace(entrant, name=name)
                entrants.append(entrant)
            else:
                refused.append(f"{name}: its training was refused or failed.")
        return entrants, refused

    def _trained(self, name: str) -> bool:
        run = self._folder / name
        if not (run / MODEL_FILE).exists():
            print(f"Training {name}", flush=True)
            quoted = str(run.resolve()).replace("'", "\\'").replace("${", "\\${")
            overrides = f"model={name}", *self.overrides, f"hydra.run.dir='{quoted}'"
            status = subprocess.run([sys.executable, "-m", "mrsbench", "train", *overrides])
            if status.returncode == _INTERRUPTED:
                raise KeyboardInterrupt
        return (run / MODEL_FILE).exists()

    def _load(self, run: Path) -> Entrant:
        model = load_estimator(run).to(choose_device())
        require_same_acquisition(model.task, self.task)
        try:
            timing = json.loads((run / TIMING_FILE).read_bytes())
            if timing.get("device", "cpu") != "cpu":
                return Entrant(model.kind, model, training_gpu_s=float(timing["training_wall_s"]))
            return Entrant(model.kind, model, float(timing["training_cpu_s"]))
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return Entrant(model.kind, model)
