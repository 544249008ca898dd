"""Training of Superfit, which needs spectra and nothing else."""

from dataclasses import dataclass

from torch import Tensor

from mrsbench.estimators.superfit import Superfit, SuperfitSettings
from mrsbench.simulation.batch import Batch
from mrsbench.training.methods.base import Method, MethodSettings


@dataclass(frozen=True)
class SuperfitMethodSettings(MethodSettings):
    estimator: SuperfitSettings


class SuperfitMethod(Method):
    settings_type = SuperfitMethodSettings
    estimator_type = Superfit
    needs_truth = False

    def loss(self, batch: Batch) -> Tensor:
        return self.estimator.reconstruct(batch.fid).rmse().mean()
