"""Choosing the device that a command computes on, and saying what it is."""

import os
import platform
import sys
import warnings
from functools import cache
from pathlib import Path

import torch

from mrsbench.errors import InputError

DEVICE_HELP = "auto (a CUDA GPU if one works, else the CPU), cpu, cuda or cuda:N"
# The NVIDIA driver makes such a file for each GPU, whatever torch thinks of that driver.
_GPU_FILES = Path("/dev"), "nvidia[0-9]*"


def choose_device(name: str = "auto") -> torch.device:
    """The device of that `name`, once it has been seen to compute. See `DEVICE_HELP`.

    `auto` warns if it has to pass over a GPU. It never takes a Mac's GPU (`mps`), which lacks the
    64-bit numbers that the fit and the calibration need.
    """
    if name == "auto":
        if _cuda_fault(0) is None:
            return torch.device("cuda")
        _warn_of_idle_gpu()
        return torch.device("cpu")
    kind, colon, index = name.partition(":")
    if name == "cpu":
        return torch.device(name)
    if kind == "mps":
        raise InputError("a Mac's GPU (mps) lacks 64-bit numbers, which mrsbench needs")
    if kind != "cuda" or (colon and not index.isdecimal()):
        raise InputError(f"there is no device {name!r}; use {DEVICE_HELP}")
    if fault := _cuda_fault(int(index or 0)):
        raise InputError(f"the GPU {name} cannot be used: {fault}")
    return torch.device(kind, int(index)) if index else torch.device(kind)


def describe_device(device: torch.device) -> str:
    """Such as `cuda (NVIDIA A100)` or `cpu (x86_64, 8 threads)`."""
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    threads = torch.get_num_threads()
    return f"{device} ({platform.machine()}, {threads} thread{'s' * (threads > 1)})"


@cache
def _cuda_fault(index: int) -> str | None:
    """Why the GPU of that number cannot compute. None if it can."""
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} was built without CUDA"
    # For a driver that is too old, torch only warns, and then reports no GPU.
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if complaints and not count:
        return str(complaints[0].message).splitlines()[0]
    if index >= count:
        return f"torch sees {count} GPU{'s' * (count != 1)}"
    try:
        # A GPU that is too old or too new for this build of torch fails only at its first kernel.
        torch.ones(1, device=torch.device("cuda", index)).add(1).item()
    except RuntimeError as error:
        return str(error).splitlines()[0]
    return None


@cache
def _warn_of_idle_gpu() -> None:
    folder, pattern = _GPU_FILES
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    not_granted = "SLURM_JOB_ID" in os.environ and "CUDA_VISIBLE_DEVICES" not in os.environ
    if any(folder.glob(pattern)) and not hidden and not not_granted:
        print(
            f"Warning: this machine has an NVIDIA GPU, but the CPU is used: {_cuda_fault(0)}. "
            "Install a build of torch that suits the driver which nvidia-smi names.",
            file=sys.stderr,
        )
