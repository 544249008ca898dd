"""The processes of one training, called ranks: who started them, and how they live together."""

import multiprocessing
import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import lightning
import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.utilities import rank_zero_only
from torch.nn.parallel import DistributedDataParallel

from mrsbench.errors import InputError

TERMINATED = 128 + signal.SIGTERM  # the exit status after SIGTERM
# Steps of SLURM jobs meet at one of these ports. Those of one job lie a prime number apart.
_PORTS, _PORT_STRIDE = range(15_000, 25_000), 997
# What Gloo, NCCL and torch's store say when the process at the other end has gone.
_LOST_RANK = re.compile(
    r"Connection (closed|reset) by (remote )?peer|Broken pipe|remote process exited", re.I
)


def started_ranks() -> int:
    """How many copies of this command torchrun or srun has started. srun may start torchrun."""
    if TorchElasticEnvironment.detect():
        return int(os.environ["WORLD_SIZE"])
    if "SLURM_PTY_PORT" in os.environ and os.isatty(0):
        return 1  # Typed into the shell of `srun --pty`, whose other tasks do not hear it.
    # SLURM_NTASKS would not do: it is also set where a batch script starts one process.
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))


def is_first_rank() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def cluster_environment() -> ClusterEnvironment:
    """What tells Lightning the rank of this process, and where to meet the others."""
    if started_ranks() == 1:
        return LightningEnvironment()
    return TorchElasticEnvironment() if TorchElasticEnvironment.detect() else _SrunTasks()


def require_one_task_a_device(devices: int, nodes: int) -> None:
    """Refuse started tasks that do not match a trainer with so many `devices` on each node."""
    started = started_ranks()
    if TorchElasticEnvironment.detect():
        on_each_node = os.environ.get("LOCAL_WORLD_SIZE", str(devices))
    else:
        # Such as 4(x2) for four tasks on each of two nodes, or 5,3.
        on_each_node = os.environ.get("SLURM_STEP_TASKS_PER_NODE", str(devices))
    counts = {int(part.partition("(")[0]) for part in on_each_node.split(",")}
    if len(counts) > 1:
        raise InputError(
            f"the {started} tasks are spread unevenly over the nodes ({on_each_node}); "
            "give srun or sbatch --ntasks-per-node"
        )
    (count,) = counts
    if (count, started) != (devices, devices * nodes):
        raise InputError(
            f"{started} tasks were started, but trainer.devices is {devices} and trainer.num_nodes "
            f"is {nodes}; each task needs one device, so use trainer=ddp (or ddp_cpu) with "
            f"trainer.devices={count} trainer.num_nodes={started // count}"
        )


def is_lost_rank(error: BaseException) -> bool:
    """Whether `error` only says that another of the started ranks has ended."""
    return (
        started_ranks() > 1
        and isinstance(error, RuntimeError)
        and bool(_LOST_RANK.search(str(error)))
    )


@contextmanager
def ready_to_spawn() -> Iterator[None]:
    """Within the block, this process can hand a model of any size to ranks that it spawns."""
    sharing = torch.multiprocessing.get_sharing_strategy()
    start_method = multiprocessing.get_start_method(allow_none=True)
    # Otherwise each tensor keeps a file open, and a process may usually have 1024.
    torch.multiprocessing.set_sharing_strategy("file_system")
    # A worker of hydra/launcher=local would pass on joblib's own, which a new process lacks.
    multiprocessing.set_start_method("spawn", force=True)
    try:
        yield
    finally:
        torch.multiprocessing.set_sharing_strategy(sharing)
        multiprocessing.set_start_method(start_method, force=True)


class Termination(lightning.Callback):
    """Decides what SIGTERM does during training, for which Lightning installs its own handler.

    A launcher's handler is put back: submitit's ignores the signal, and waits for the one on which
    it requeues the job. Several ranks stop at once, since Lightning's way of agreeing on a stop
    mixes its messages with the gradients, and makes each step wait for the device.
    """

    def setup(self, trainer: lightning.Trainer, method: Any, stage: str) -> None:
        self._earlier = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Any, method: Any) -> None:
        if callable(self._earlier):
            signal.signal(signal.SIGTERM, self._earlier)
        elif trainer.world_size > 1:
            signal.signal(signal.SIGTERM, _stop)
        trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None


class ConstantBuffers(lightning.Callback):
    """After the start, the ranks exchange no buffers but the running statistics of batch norm."""

    def on_fit_start(self, trainer: lightning.Trainer, method: Any) -> None:
        if isinstance(model := trainer.strategy.model, DistributedDataParallel):
            model.parameters_to_ignore.update(
                name
                for path, part in method.named_modules()
                if not getattr(part, "track_running_stats", False)
                for name, _ in part.named_buffers(path, recurse=False)
            )
            # DDP lists its buffers once, and fails if it later finds none of that list to send.
            model._assign_modules_buffers()


class _SrunTasks(SLURMEnvironment):
    """The tasks of one srun. Lightning's class reads the whole job's, and refuses --ntasks."""

    def __init__(self) -> None:
        # Requeueing is left to submitit or sbatch. A requeued run finds its own checkpoint.
        self.auto_requeue, self.requeue_signal = False, signal.SIGUSR1

    @property
    def main_address(self) -> str:
        if "MASTER_ADDR" in os.environ:
            return os.environ["MASTER_ADDR"]
        if os.environ.get("SLURM_STEP_NUM_NODES") == "1":
            return "127.0.0.1"
        return self.resolve_root_node_address(os.environ["SLURM_STEP_NODELIST"])

    @property
    def main_port(self) -> int:
        job, step = (int(os.environ.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
        return int(os.environ.get("MASTER_PORT", _PORTS[(job + _PORT_STRIDE * step) % len(_PORTS)]))

    def world_size(self) -> int:
        return started_ranks()

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        """`require_one_task_a_device` has done so, before any work."""


def _stop(*_: Any) -> NoReturn:
    sys.exit(TERMINATED)
