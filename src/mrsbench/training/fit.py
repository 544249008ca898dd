"""The classical fit in a run: nothing to train, but calibrated and scored like a network."""

from dataclasses import dataclass

from torch import Tensor

from mrsbench.estimators.fit import Fit, FitSettings
from mrsbench.simulation.batch import Batch
from mrsbench.training.method import Method


@dataclass(frozen=True)
class FitMethodSettings:
    name: str
    estimator: FitSettings


class FitMethod(Method[Fit]):
    settings_type = FitMethodSettings
    estimator_type = Fit

    def loss(self, batch: Batch) -> Tensor:
        """The mean squared error in mM, for comparing settings on validation spectra."""
        fitted = self.estimator.predict(batch.fid).select(self.estimator.task.names)
        return (fitted.concentrations.value - batch.concentrations_mm).square().mean()
