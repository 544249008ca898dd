"""Training of the four families of direct regression."""

from dataclasses import dataclass

from mrsbench.methods.rizzo.regression.estimator import (
    DeepNet,
    Inception,
    RegressionSettings,
    ResNet,
    ShallowNet,
)
from mrsbench.training.method import MethodSettings
from mrsbench.training.supervised import SupervisedMethod


@dataclass(frozen=True)
class RegressionMethodSettings(MethodSettings):
    estimator: RegressionSettings


class ShallowNetMethod(SupervisedMethod[ShallowNet]):
    settings_type, estimator_type = RegressionMethodSettings, ShallowNet


class ResNetMethod(SupervisedMethod[ResNet]):
    settings_type, estimator_type = RegressionMethodSettings, ResNet


class DeepNetMethod(SupervisedMethod[DeepNet]):
    settings_type, estimator_type = RegressionMethodSettings, DeepNet


class InceptionMethod(SupervisedMethod[Inception]):
    settings_type, estimator_type = RegressionMethodSettings, Inception
