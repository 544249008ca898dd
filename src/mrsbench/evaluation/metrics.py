"""Scores of an estimate against the truth, each beside the blind guess."""

import torch
from torch import Tensor

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.truth import Truth, in_common

BLIND = "blind guess"
# For each metabolite and sum, its scores by name.
Scores = dict[str, dict[str, float]]


def score(estimate: Estimate, truth: Truth, blind: Truth) -> Scores:
    """`blind` holds one row: the prior mean, which ignores the spectrum."""
    estimate, truth = in_common(estimate, truth)
    guess = blind.select(truth.names).concentrations
    value, true = estimate.concentrations.value, truth.concentrations
    columns = {
        "mape": mape(value, true),
        "blind_mape": mape(guess, true),
        "rmse": rmse(value, true),
        "blind_rmse": rmse(guess, true),
        "r2": r2(value, true),
        "slope": slope(value, true),
        "intercept": intercept(value, true),
        "coverage95": estimate.concentrations.covers(true).double().mean(0),
        "ratio_mape": mape(estimate.ratios.value, truth.ratios),
        "ratio_coverage95": estimate.ratios.covers(truth.ratios).double().mean(0),
    } | {name: detail.nanmean(0) for name, detail in estimate.details.items()}
    return {
        name: {key: float(column[index]) for key, column in columns.items()}
        for index, name in enumerate(truth.names)
    }


def mape(value: Tensor, truth: Tensor) -> Tensor:
    """Mean absolute percent error down the first axis, over the cases whose truth is not zero."""
    present = truth != 0
    return 100 * torch.where(present, (value / truth - 1).abs(), 0).sum(0) / present.sum(0)


def rmse(value: Tensor, truth: Tensor) -> Tensor:
    return (value - truth).square().mean(0).sqrt()


def r2(value: Tensor, truth: Tensor) -> Tensor:
    """One less the mean squared error over the truth's variance: 0 for the blind guess."""
    return 1 - rmse(value, truth).square() / _variance(truth)


def slope(value: Tensor, truth: Tensor) -> Tensor:
    """Of the regression of `value` on the truth: below 1 where a method drifts to its prior."""
    return ((value - value.mean(0)) * (truth - truth.mean(0))).mean(0) / _variance(truth)


def intercept(value: Tensor, truth: Tensor) -> Tensor:
    """Of the same regression: what a method reports for a metabolite that is absent."""
    return value.mean(0) - slope(value, truth) * truth.mean(0)


def _variance(truth: Tensor) -> Tensor:
    constant = truth.amax(0) == truth.amin(0)
    return truth.var(0, correction=0).masked_fill(constant, torch.nan)
