"""Which method quantifies a scan."""

import os
from functools import cached_property
from pathlib import Path

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator, load_estimator
from mrsbench.estimators.fit import Fit
from mrsbench.physics.acquisition import Acquisition

WEIGHTS = Path(__file__).parents[1] / "weights"
# As accurate as the fit and faster. Where no weights suit a scan, the fit takes its place.
_DEFAULT = "hybrid"
_SHIPPED = (_DEFAULT, "posterior")


class ModelChoice:
    """What `--model` names: `fit`, a method whose weights ship, or a run folder or model file."""

    def __init__(self, name: str | os.PathLike[str] | None) -> None:
        self.name = _DEFAULT if name is None else name
        self._given = None
        if self.name not in (Fit.kind, *_SHIPPED):
            if not Path(self.name).exists():
                raise InputError(
                    f"there is no model {self.name}; give fit, {', '.join(_SHIPPED)} or the folder "
                    "of a finished run"
                )
            self._given = load_estimator(Path(self.name))

    def for_scan(self, acquisition: Acquisition) -> Estimator | None:
        """None stands for the fit."""
        if self.name not in _SHIPPED:
            return self._given
        models = [m for m in self._shipped if m.task.acquisition.same_field(acquisition)]
        if self.name == _DEFAULT:
            return next((m for m in models if m.task.acquisition.same_sequence(acquisition)), None)
        if not models:
            fields = " and ".join(f"{m.task.acquisition.field_tesla:.1f}" for m in self._shipped)
            raise InputError(
                f"{self.name} ships for {fields} T and the scan is at "
                f"{acquisition.field_tesla:.1f} T; train it for that field, or use --model fit"
            )
        return models[0]

    @cached_property
    def _shipped(self) -> list[Estimator]:
        return [load_estimator(file) for file in sorted(WEIGHTS.glob(f"{self.name}_*.safetensors"))]
