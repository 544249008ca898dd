"""A restoring model's test, by the number of points kept."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.evaluation.assessment import Assessment
from mrsbench.evaluation.metrics import mape
from mrsbench.evaluation.truth import Truth
from mrsbench.methods.truncated.estimator import FidUnet
from mrsbench.methods.truncated.fillings import RESTORED, Comparison, compare
from mrsbench.simulation.truncation import TruncatedBatch


@dataclass(frozen=True)
class ByLength:
    """For each way of filling, `mape` [length, name] is that of the fit against the truth.

    `coverage` [length] is that of the model's 95% intervals, over all names.
    """

    comparison: Comparison
    lengths: list[int]
    names: tuple[str, ...]
    mape: dict[str, Tensor]
    coverage: list[float]
    snr: Tensor
    ppm: Tensor


def by_length(
    model: FidUnet, test: TruncatedBatch, assessment: Assessment, prior_mean_mm: Tensor
) -> ByLength:
    """`assessment` is that of `model` on `test`."""
    comparison = compare(model.restorer, model.task, test)
    lengths = comparison.kept.unique()
    groups = comparison.kept == lengths[:, None]
    names, truth = assessment.truth.names, assessment.truth.concentrations
    zero_filled = model.fit.estimate(test.fid).select(names)
    guess = Truth.of(model.task.names, prior_mean_mm.expand(len(test), -1)).select(names)
    values = {
        RESTORED: assessment.estimate.concentrations.value,
        "zero_filled": zero_filled.concentrations.value,
        "blind": guess.concentrations,
    }
    errors = {
        name: torch.stack([mape(value[rows], truth[rows]) for rows in groups])
        for name, value in values.items()
    }
    covered = assessment.estimate.concentrations.covers(truth).float()
    coverage = [float(covered[rows].mean()) for rows in groups]
    return ByLength(comparison, lengths.tolist(), names, errors, coverage, test.snr, assessment.ppm)
