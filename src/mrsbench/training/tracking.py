"""Loggers, and what is sent to them besides the losses."""

import csv
import io
import math
import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.image
from lightning.pytorch.loggers import Logger, TensorBoardLogger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only
from matplotlib.figure import Figure

from mrsbench.errors import InputError
from mrsbench.io.files import write_text
from mrsbench.reports.pages import png
from mrsbench.reports.run import Outcome
from mrsbench.schema import flattened
from mrsbench.training.folder import RunFolder, essentials


class CsvLogger(Logger):
    """One row a value. It only appends, where Lightning's deletes the log of a resumed run."""

    name, version = "csv", ""

    def __init__(self, folder: str) -> None:
        super().__init__()
        self.folder = Path(folder)

    @rank_zero_only
    def log_hyperparams(self, params: Any, *_: Any, **__: Any) -> None:
        """They are in the run's config.yaml."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / "metrics.csv").open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            if not file.tell():
                writer.writerow(["step", "name", "value"])
            writer.writerows([step, name, f"{value:.8g}"] for name, value in metrics.items())

    def log_png(self, name: str, png: bytes, step: int) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / f"{re.sub(r'[^A-Za-z0-9]+', '_', name).lower()}.png").write_bytes(png)


class Wandb(WandbLogger):
    """One W&B run for each run folder, grouped by `sweep_dir` in a multirun."""

    def __init__(self, folder: str, sweep_dir: str, group: str | None, **options: Any) -> None:
        run, sweep = Path(folder), Path(sweep_dir).absolute()
        in_sweep = run.is_relative_to(os.path.normpath(sweep))
        name = f"{sweep.name}/{run.name}" if in_sweep else f"{run.parent.name}/{run.name}"
        self._id_file = run / "wandb" / "run_id"
        known = self._id_file.exists()
        self._run_id = self._id_file.read_text("utf-8") if known else uuid.uuid4().hex[:12]
        offline = options.pop("offline") or os.environ.get("WANDB_MODE") in ("offline", "dryrun")
        # Lightning's `offline` would set a variable that outlasts the job.
        start: dict[str, Any] = {"mode": "offline", "resume": None} if offline else {}
        group = group or (sweep.name if in_sweep else None)
        options["name"] = options.get("name") or name
        try:
            super().__init__(save_dir=folder, id=self._run_id, group=group, **start, **options)
        except ModuleNotFoundError:
            raise InputError("logger=wandb needs: pip install 'mrsbench[wandb]'") from None

    def start(self) -> None:
        import wandb

        write_text(self._id_file, self._run_id)
        try:
            self.experiment  # noqa: B018 (starts the run)
        except wandb.Error as error:
            raise InputError(
                f"W&B did not start ({error}); run wandb login, or add logger.wandb.offline=true"
            ) from error

    def stop(self, failed: bool) -> None:
        """Or the next job of a multirun would write into this run."""
        if self._experiment is not None:
            self._experiment.finish(exit_code=int(failed))


@contextmanager
def tracked(loggers: Sequence[Logger], folder: RunFolder) -> Iterator[None]:
    """Give each logger the config, and close it after the block. For the first process only."""
    failed = True
    try:
        for logger in loggers:
            if isinstance(logger, Wandb):
                logger.start()
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_text("config", f"```\n{folder.config_text()}```")
                _declare_hyperparameters(logger, essentials(folder.config))
            else:
                logger.log_hyperparams(dict(folder.config))
        yield
        failed = False
    finally:
        for logger in loggers:
            logger.finalize("failed" if failed else "success")
            if isinstance(logger, Wandb):
                logger.stop(failed)


def log_outcome(loggers: Sequence[Logger], outcome: Outcome, stage: str, step: int) -> None:
    """A metabolite's score is logged as `STAGE_mape/NAA`, so that each score gets one panel."""
    scores = dict(outcome.metrics.get("test", outcome.metrics))
    by_metabolite = scores.pop("metabolites", {})
    values = flattened(scores, f"{stage}/") | {
        f"{stage}_{key}/{name}": value
        for name, row in by_metabolite.items()
        for key, value in row.items()
    }
    numbers = {key: float(value) for key, value in values.items() if _is_number(value)}
    for logger in loggers:
        logger.log_metrics(numbers, step)
        for name, figure in outcome.figures.items():
            _log_figure(logger, f"{stage}/{name}", figure, step)


def _log_figure(logger: Logger, name: str, figure: Figure, step: int) -> None:
    if isinstance(logger, CsvLogger):
        logger.log_png(name, png(figure), step)
        return
    pixels = (255 * matplotlib.image.imread(io.BytesIO(png(figure)))[..., :3]).astype("uint8")
    if isinstance(logger, TensorBoardLogger):
        logger.experiment.add_image(name, pixels, step, dataformats="HWC")
    elif isinstance(logger, WandbLogger):
        logger.log_image(name, [pixels], step)


def _declare_hyperparameters(logger: TensorBoardLogger, values: Mapping[str, Any]) -> None:
    """For the HParams tab. Lightning would also log a made-up first value of each metric."""
    from torch.utils.tensorboard.summary import hparams

    shown = {
        key: value if isinstance(value, int | float | str) else str(value)
        for key, value in values.items()
        if not key.startswith("data.protocol.") or key.count(".") == 2
    }
    for summary in hparams(shown, {"val/loss": 0}):
        logger.experiment.file_writer.add_summary(summary)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
