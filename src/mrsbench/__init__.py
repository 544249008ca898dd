"""Deep learning and classical fitting for proton MR spectroscopy of the brain."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrsbench.errors import InputError

if TYPE_CHECKING:
    from mrsbench.quantification.models import load_named_model as load_estimator
    from mrsbench.quantification.public import quantify
    from mrsbench.quantification.units import WaterScaling

__all__ = ["InputError", "WaterScaling", "load_estimator", "quantify"]

# Imported on first use, so that `mrsbench --help` does not wait for torch.
_HOMES = {
    "WaterScaling": ("quantification.units", "WaterScaling"),
    "load_estimator": ("quantification.models", "load_named_model"),
    "quantify": ("quantification.public", "quantify"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mrsbench' has no attribute {name!r}")
    module, own_name = _HOMES[name]
    return getattr(import_module(f"mrsbench.{module}"), own_name)
