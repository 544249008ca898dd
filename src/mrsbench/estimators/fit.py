"""The classical fit, as a method like any other."""

from torch import Tensor

from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Estimate
from mrsbench.fitting.fitter import FitSettings, Fitter
from mrsbench.simulation.protocol import Task

__all__ = ["Fit", "FitSettings"]


class Fit(Estimator):
    """Knows the task's basis and macromolecule table, and none of its ranges."""

    kind = "fit"
    settings_type = FitSettings
    chunk_size = 256

    def __init__(self, task: Task, settings: FitSettings) -> None:
        super().__init__(task, settings)
        self.fitter = Fitter(task.basis, task.protocol.macromolecules.table, settings)

    def predict(self, fid: Tensor) -> Estimate:
        mean, covariance = self.fitter.concentrations(self.fitter(fid))
        return Estimate.from_covariance(self.task.names, mean, covariance).map(Tensor.float)
