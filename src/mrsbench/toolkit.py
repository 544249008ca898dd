"""The public names for writing a method of one's own; see docs/extending.md."""

from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Estimate
from mrsbench.estimators.supervised import AmplitudeNetwork
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task
from mrsbench.training.method import Method, MethodSettings
from mrsbench.training.supervised import SupervisedMethod

__all__ = [
    "AmplitudeNetwork",
    "Batch",
    "Estimate",
    "Estimator",
    "Method",
    "MethodSettings",
    "SupervisedMethod",
    "Task",
]
