"""Training of the U-Nets that isolate each metabolite."""

from dataclasses import dataclass

from mrsbench.methods.rizzo.unet_isolation.estimator import UNetIsolation, UNetIsolationSettings
from mrsbench.training.method import MethodSettings
from mrsbench.training.supervised import SupervisedMethod


@dataclass(frozen=True)
class UNetIsolationMethodSettings(MethodSettings):
    estimator: UNetIsolationSettings


class UNetIsolationMethod(SupervisedMethod[UNetIsolation]):
    settings_type, estimator_type = UNetIsolationMethodSettings, UNetIsolation
