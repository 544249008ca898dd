"""Split conformal calibration: each method's own intervals, scaled until they cover 95%."""

import math

import torch
from torch import Tensor

from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Interval
from mrsbench.evaluation.metrics import slope
from mrsbench.evaluation.truth import Truth
from mrsbench.simulation.batch import Batch

COVERAGE = 0.95


def calibrate(estimator: Estimator, batch: Batch) -> None:
    """Set the estimator's interval factors and slopes from spectra that it never trained on."""
    estimate = estimator.estimate(batch.fid, calibrated=False, check=False)
    truth = Truth.of(estimator.task.names, batch.concentrations_mm).select(estimate.names)
    estimator.interval_factors[0] = conformal_factor(estimate.concentrations, truth.concentrations)
    estimator.interval_factors[1] = conformal_factor(estimate.ratios, truth.ratios)
    true = truth.concentrations
    # A concentration that never varies has no slope, and all that is learnt of it is its value.
    slopes = slope(estimate.concentrations.value, true).nan_to_num(1.0)
    estimator.slopes.copy_(slopes.masked_fill(true.amax(0) == true.amin(0), 0))


def nonconformity(interval: Interval, truth: Tensor) -> Tensor:
    """By what factor each interval would have to grow to reach the truth."""
    error = truth - interval.value
    reach = torch.where(error > 0, interval.high, interval.low) - interval.value
    return torch.where(error == 0, 0, (error / reach).abs())


def conformal_factor(interval: Interval, truth: Tensor) -> Tensor:
    """One factor a name. With under 19 spectra 95% cannot be promised, and the worst is taken."""
    scores = nonconformity(interval, truth)
    rank = min(math.ceil((len(scores) + 1) * COVERAGE), len(scores))
    return scores.sort(dim=0).values[rank - 1].nan_to_num(nan=1.0, posinf=1.0)
