"""Training of a network on labelled spectra."""

from torch import Tensor

from mrsbench.simulation.batch import Batch
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import Method


class SupervisedMethod(Method):
    def prepare(self, data: SpectraData) -> None:
        self.estimator.fit_scalers(data.training_sample(2048))

    def loss(self, batch: Batch) -> Tensor:
        return self.estimator.loss(batch)

    def finish(self, data: SpectraData) -> None:
        self.estimator.fit_intervals(data.held_out("validation"))
