"""Training of Rizzo's single networks."""

from dataclasses import dataclass

from torch import Tensor

from mrsbench.estimators.regression import (
    DeepNet,
    Inception,
    RegressionSettings,
    ResNet,
    ShallowNet,
)
from mrsbench.estimators.unet_isolation import UNetIsolation, UNetIsolationSettings
from mrsbench.simulation.batch import Batch
from mrsbench.training.data.base import SpectraData
from mrsbench.training.methods.base import Method, MethodSettings


@dataclass(frozen=True)
class RegressionMethodSettings(MethodSettings):
    estimator: RegressionSettings


@dataclass(frozen=True)
class UNetIsolationMethodSettings(MethodSettings):
    estimator: UNetIsolationSettings


class SupervisedMethod(Method):
    def prepare(self, data: SpectraData) -> None:
        self.estimator.fit_scalers(data.training_sample(2048))

    def loss(self, batch: Batch) -> Tensor:
        return self.estimator.loss(batch)

    def finish(self, data: SpectraData) -> None:
        self.estimator.fit_intervals(data.held_out("validation"))


class ShallowNetMethod(SupervisedMethod):
    settings_type, estimator_type = RegressionMethodSettings, ShallowNet


class ResNetMethod(SupervisedMethod):
    settings_type, estimator_type = RegressionMethodSettings, ResNet


class DeepNetMethod(SupervisedMethod):
    settings_type, estimator_type = RegressionMethodSettings, DeepNet


class InceptionMethod(SupervisedMethod):
    settings_type, estimator_type = RegressionMethodSettings, Inception


class UNetIsolationMethod(SupervisedMethod):
    settings_type, estimator_type = UNetIsolationMethodSettings, UNetIsolation
