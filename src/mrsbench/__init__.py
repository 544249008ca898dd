"""Deep learning and classical fitting for proton MR spectroscopy of the brain."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mrsbench.errors import InputError

if TYPE_CHECKING:
    from mrsbench.estimators.base import load_estimator
    from mrsbench.quantification.scans import quantify
    from mrsbench.quantification.units import WaterScaling

__all__ = ["InputError", "WaterScaling", "load_estimator", "quantify"]

# Imported on first use, so that `mrsbench --help` does not wait for torch.
_HOMES = {
    "WaterScaling": "quantification.units",
    "load_estimator": "estimators.base",
    "quantify": "quantification.scans",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'mrsbench' has no attribute {name!r}")
    return getattr(import_module(f"mrsbench.{_HOMES[name]}"), name)
