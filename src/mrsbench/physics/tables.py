"""Access to the constants in `physics/data`."""

from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

import torch
import yaml
from torch import Tensor


@cache
def table(file_name: str) -> Any:
    """The content of a YAML or JSON data file. It is shared, so do not change it."""
    text = (files("mrsbench.physics") / "data" / file_name).read_text("utf-8")
    return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def tensor_on(like: Tensor, values: Sequence[float]) -> Tensor:
    """Constants with the type and device of `like`. They are shared, so do not change them.

    They are copied to a device only once, since each copy makes a GPU wait.
    """
    return _on_device(tuple(values), like.dtype, like.device)


@lru_cache(maxsize=64)
def _on_device(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
