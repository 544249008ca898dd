"""The Trainer, with its processes started in the way that is right for where it runs."""

import logging
import os
import warnings
from typing import Any

import lightning
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from mrsbench.errors import InputError
from mrsbench.training.checkpoints import SafeCheckpoints

_SPAWNED = {
    "ddp": "ddp_spawn",
    "ddp_find_unused_parameters_true": "ddp_spawn_find_unused_parameters_true",
}
# The others would cast the weights, which complex spectra and the saved model do not follow.
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")
_NEEDLESS_ADVICE = (
    "does not have many workers",
    "LeafSpec",
    "is smaller than the logging interval",
    "Checkpoint directory .* exists and is not empty",
    "The dirpath has changed",
    "The `srun` command is available",
    "Consider setting `persistent_workers=True`",
    "module.s. in eval mode at the start of training",
)


def make_trainer(**options: Any) -> lightning.Trainer:
    """`strategy=ddp` joins the ranks that srun or torchrun started, and else spawns them.

    Lightning's own `ddp` would run the command again for each rank, and in a search each rank would
    then draw a trial of its own.
    """
    strategy = options.get("strategy", "auto")
    if strategy not in ("auto", *_SPAWNED):
        raise InputError(
            f"trainer.strategy={strategy} is not supported; use auto or {' or '.join(_SPAWNED)}"
        )
    if str(options.setdefault("precision", _PRECISIONS[0])) not in ("32", *_PRECISIONS):
        raise InputError(
            f"trainer.precision={options['precision']} is not supported; use "
            + " or ".join(_PRECISIONS)
        )
    plugins = [SafeCheckpoints(), *options.pop("plugins", ())]
    if _srun_tasks() > 1:
        # Requeueing is left to submitit or sbatch. A requeued run finds its own checkpoint.
        plugins.append(SLURMEnvironment(auto_requeue=False))
    elif not TorchElasticEnvironment.detect():
        plugins.append(LightningEnvironment())

    def trainer(strategy: str) -> lightning.Trainer:
        callbacks = list(options.get("callbacks", ()))
        chosen: dict[str, Any] = {"strategy": strategy, "callbacks": callbacks, "plugins": plugins}
        try:
            return lightning.Trainer(**options | chosen)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"trainer: {error}") from error

    single = trainer(strategy)
    processes, started = single.num_devices * single.num_nodes, started_ranks()
    if started > 1 and processes != started:
        raise InputError(
            f"{started} tasks were started, but trainer.devices times trainer.num_nodes is "
            f"{processes}; use trainer=ddp with one task a device"
        )
    if started > 1 or (processes == 1 and strategy == "auto"):
        return single
    if single.num_nodes > 1:
        raise InputError(
            "several nodes need one task a device; use -m hydra/launcher=slurm, srun or torchrun"
        )
    return trainer(_SPAWNED.get(strategy, _SPAWNED["ddp"]))


def started_ranks() -> int:
    """How many copies of this command srun or torchrun has started."""
    if TorchElasticEnvironment.detect():
        return int(os.environ["WORLD_SIZE"])
    return _srun_tasks()


def is_first_rank() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def quieten_lightning() -> None:
    """Silence Lightning's banners, and advice that does not apply to these runs."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in _NEEDLESS_ADVICE:
        warnings.filterwarnings("ignore", message=f".*{message}")


def _srun_tasks() -> int:
    # Lightning reads SLURM_NTASKS, which is also set where a batch script starts one process.
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) if SLURMEnvironment.detect() else 1
