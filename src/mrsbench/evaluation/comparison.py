"""The difference between two models on the same test spectra, with its uncertainty.

Both models meet the same easy and hard spectra, so their difference is known far better than
either score. A paired bootstrap uses that: it draws the N test spectra anew, with replacement and
alike for both models. With w_i the times that spectrum i is drawn, e its error and t its truth,

    MAPE            = 100 Σ w_i |e_i / t_i| / Σ w_i      over the spectra with t_i ≠ 0
    normalised RMSE = sqrt(Σ w_i e_i² / Σ w_i (t_i - mean t)²)

for each metabolite, and a model's score is their mean over the metabolites.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.evaluation.assessment import Assessment
from mrsbench.simulation.ranges import seeded

_DRAWS = 1000
_BOUNDS = (0.025, 0.975)


@dataclass(frozen=True)
class Difference:
    """`low` and `high` bound its 95% interval."""

    value: float
    low: float
    high: float


def difference(
    first: Assessment, other: Assessment, names: Sequence[str], score: str
) -> Difference:
    """The mean `score` over `names`, mape or normalised_rmse, of `other` less that of `first`."""
    count, generator = len(first.snr), seeded("bootstrap")
    errors = [_errors(each, names, score) for each in (first, other)]

    def for_counts(times: Tensor) -> Tensor:
        before, after = ((times @ own / (times @ scale)) for own, scale in errors)
        change = 100 * (after - before) if score == "mape" else after.sqrt() - before.sqrt()
        return change.nanmean()

    draws = (torch.randint(count, (count,), generator=generator) for _ in range(_DRAWS))
    changes = torch.stack([for_counts(rows.bincount(minlength=count).double()) for rows in draws])
    low, high = changes.nanquantile(changes.new_tensor(_BOUNDS)).tolist()
    return Difference(float(for_counts(changes.new_ones(count))), low, high)


def _errors(assessment: Assessment, names: Sequence[str], score: str) -> tuple[Tensor, Tensor]:
    """The terms [spectrum, name] of the score's numerator and denominator."""
    truth = assessment.truth.select(names).concentrations.double()
    error = assessment.estimate.select(names).concentrations.value.double() - truth
    if score == "mape":
        return torch.where(truth != 0, (error / truth).abs(), 0), (truth != 0).double()
    varies = truth.amax(0) > truth.amin(0)
    return error.square()[:, varies], (truth - truth.mean(0)).square()[:, varies]
