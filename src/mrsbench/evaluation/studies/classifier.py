"""How well a classifier tells scans from simulations, by cross-validation over whole files.

The classifier takes the nearer of the two classes' means, along the direction

    w = max(mean of scans - mean of simulations, 0)

Its features measure what is unexplained, and a feature in which the scans have less gets no weight.
Otherwise healthy brains would be told from any protocol that also holds diseased ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.estimators.estimate import Z95

FOLDS = 5
CHANCE = 0.5
# Halfway from chance to certainty. An interval wholly below it means that the two are alike.
_ALIKE_BELOW = 0.75


@dataclass(frozen=True)
class Examples:
    """The features [spectrum, feature] of one file, and of the simulations matched to it."""

    scans: Tensor
    simulations: Tensor


@dataclass(frozen=True)
class Accuracy:
    """The share that is classified rightly, with its 95% interval."""

    value: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        if self.low > CHANCE:
            return "different"
        return "alike" if self.high < _ALIKE_BELOW else "undecided"


def cross_validated(files: Sequence[Examples]) -> Accuracy:
    """For at least `FOLDS` files. Every file has the same weight, and so have the two classes."""
    right = []
    for fold in range(FOLDS):
        training = [file for index, file in enumerate(files) if index % FOLDS != fold]
        scans = torch.stack([file.scans.mean(0) for file in training]).mean(0)
        simulations = torch.stack([file.simulations.mean(0) for file in training]).mean(0)
        weights = (scans - simulations).clamp(min=0)
        threshold = weights @ (scans + simulations) / 2
        for file in files[fold::FOLDS]:
            right.append((file.scans @ weights > threshold).float().mean())
            right.append((file.simulations @ weights <= threshold).float().mean())
    # A file's spectra are not independent, so each file is one trial of each class.
    return _wilson(float(torch.stack(right).mean()), trials=len(right))


def _wilson(share: float, trials: int) -> Accuracy:
    """The score interval of Wilson, J Am Stat Assoc 1927;22:209."""
    added = Z95**2 / trials
    centre = (share + added / 2) / (1 + added)
    reach = math.sqrt(added * share * (1 - share) + added**2 / 4) / (1 + added)
    return Accuracy(share, centre - reach, centre + reach)
