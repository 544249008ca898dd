"""What a training step of each paper-size net costs, on one thread of a CPU, as a Markdown table.

    python scripts/paper_size_cost.py [EXPERIMENT ...]

A step that would take over a few seconds is measured on two small batches, and its time and
memory are extrapolated to the paper's batch. Such rows are marked ~. It needs Linux. The weights,
gradients and optimiser of bcnn_paper alone take 6.5 GB.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from typing import Any

import lightning
import torch

from mrsbench.cli.config import build, compose
from mrsbench.training.devices import quieten_lightning

# With what each needs in order to train one net.
EXPERIMENTS = {
    "b0_analysis_paper": ["model.mix.generated=0"],
    "b0_generator_paper": [],
    "deepnet_paper design=deepnet_1d": [],
    "deepnet_paper design=deepnet_2d1c_small": [],
    "deepnet_paper": [],
    "resnet_paper": [],
    "superfit_paper": [],
    "inception_paper": [],
    "shallownet_paper": [],
    "fid_unet_paper": [],
    "isolation_paper": ["model.estimator.targets=NAA"],
    "intact_paper": [],
    "unet_isolation_paper": [],
    "bcnn_paper": [],
}
SMALL_BATCHES = (2, 6)
LONGEST_STEP_S = 3


class Meter(lightning.Callback):
    """The CPU time of the last step, and the bytes that it kept for the backward pass."""

    def on_train_batch_start(self, *_: Any) -> None:
        self.kept: dict[int, int] = {}
        self.hooks = torch.autograd.graph.saved_tensors_hooks(self.note, lambda tensor: tensor)
        self.hooks.__enter__()
        self.start_s = time.process_time()

    def on_train_batch_end(self, *_: Any) -> None:
        self.step_s = time.process_time() - self.start_s
        self.hooks.__exit__()

    def note(self, tensor: torch.Tensor) -> torch.Tensor:
        storage = tensor.untyped_storage()
        self.kept[storage.data_ptr()] = storage.nbytes()
        return tensor.detach()


def measured(method: Any, config: Any, batch_size: int) -> tuple[float, int]:
    """Seconds and kept bytes of a second step, as the first also sets up the optimiser."""
    config.data.batch_size, meter = batch_size, Meter()
    trainer = lightning.Trainer(
        accelerator="cpu", max_steps=2, limit_val_batches=0, barebones=True, callbacks=[meter]
    )
    trainer.fit(method, datamodule=build(config.data, "data", 0))
    return meter.step_s, sum(meter.kept.values())


def rounded(value: float) -> str:
    """To two digits, and with no exponent."""
    return f"{float(f'{value:.2g}'):g}"


def print_row(experiment: str) -> None:
    keys = f"experiment={experiment}".split()
    config = compose("train", [*keys, *EXPERIMENTS.get(experiment, [])])
    batch_size = config.data.batch_size
    epoch_steps = (config.data.epoch_size or config.data.train_size) // batch_size
    config.data.update(
        train_size=batch_size, epoch_size=2 * batch_size, validation_size=1, calibration_size=1
    )
    config.data.test_size = 1
    data = build(config.data, "data", 0)
    method = build(config.model, "model", data.task, 0)
    method.prepare(data)

    (short_s, fewer_bytes), (long_s, more_bytes) = (
        measured(method, config, min(size, batch_size)) for size in SMALL_BATCHES
    )
    beyond = (batch_size - SMALL_BATCHES[1]) / (SMALL_BATCHES[1] - SMALL_BATCHES[0])
    step_s = long_s + beyond * (long_s - short_s)
    mark, further_bytes = "~", beyond * (more_bytes - fewer_bytes)
    if step_s < LONGEST_STEP_S:
        mark, further_bytes, step_s = "", 0, measured(method, config, batch_size)[0]
    memory_gb = (1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss + further_bytes) / 1e9
    weights = sum(weight.numel() for weight in method.estimator.parameters())
    print(
        f"| `{experiment}` | {weights / 1e6:.2f} | {batch_size} | {mark}{rounded(step_s)} "
        f"| {mark}{rounded(epoch_steps * step_s / 60)} | {config.trainer.max_epochs} "
        f"| {mark}{memory_gb:.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    quieten_lightning()
    warnings.filterwarnings("ignore", ".*barebones")
    print("| `experiment=` | Million weights | Batch | Step, s | Epoch, min | Most epochs | GB |")
    print("|---|--:|--:|--:|--:|--:|--:|", flush=True)
    for name in sys.argv[1:] or EXPERIMENTS:
        # A process each, since the peak of memory cannot be reset.
        process = multiprocessing.get_context("fork").Process(target=print_row, args=[name])
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"{name} failed")
