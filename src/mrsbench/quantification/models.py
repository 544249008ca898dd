"""Which method quantifies a scan."""

import os
from pathlib import Path

from mrsbench.estimators.base import Estimator, load_estimator
from mrsbench.physics.basis import Basis


class ModelChoice:
    """What `--model` names: `fit`, or a run folder or model file."""

    def __init__(self, name: str | os.PathLike[str] | None) -> None:
        self._given = None if name in (None, "fit") else load_estimator(Path(name or ""))

    def for_scan(self, basis: Basis) -> Estimator | None:
        """None stands for the fit."""
        return self._given
