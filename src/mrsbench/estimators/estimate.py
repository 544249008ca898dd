"""The one result type: what every method says of a batch of spectra."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from mrsbench.physics.metabolites import REFERENCE, with_sums

if TYPE_CHECKING:
    from pandas import DataFrame

Z95 = 1.959964


@dataclass(frozen=True)
class Interval:
    """Values with the bounds of their 95% intervals, each [spectrum, name]."""

    value: Tensor
    low: Tensor
    high: Tensor

    @staticmethod
    def around(value: Tensor, sd: Tensor) -> "Interval":
        return Interval(value, value - Z95 * sd, value + Z95 * sd)

    def widened(self, factor: Tensor) -> "Interval":
        return Interval(
            self.value, self.value.lerp(self.low, factor), self.value.lerp(self.high, factor)
        )

    def covers(self, truth: Tensor) -> Tensor:
        return (self.low <= truth) & (truth <= self.high)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Interval":
        return Interval(change(self.value), change(self.low), change(self.high))


@dataclass(frozen=True)
class Estimate:
    """`names` lists the metabolites and then their sums.

    `concentrations` are in the units of the basis, which is mM for simulated spectra. `ratios` are
    to tCr, and NaN without it. `curves` are real spectra [spectrum, point] on the task's window,
    and `details` are further figures [spectrum, name] of the method's own.
    """

    names: tuple[str, ...]
    concentrations: Interval
    ratios: Interval
    curves: Mapping[str, Tensor] = field(default_factory=dict)
    details: Mapping[str, Tensor] = field(default_factory=dict)

    @staticmethod
    def from_covariance(
        metabolites: Sequence[str],
        mean: Tensor,
        covariance: Tensor,
        curves: Mapping[str, Tensor] | None = None,
        details: Mapping[str, Tensor] | None = None,
    ) -> "Estimate":
        """Add sums and ratios to `mean` [spectrum, metabolite], carrying the covariance to both."""
        names, summing = with_sums(metabolites)
        summing = summing.to(mean)
        value, covariance = mean @ summing, summing.T @ covariance @ summing
        variance = covariance.diagonal(dim1=1, dim2=2)
        ratio = ratios_to_reference(names, value)
        ratio_sd = torch.full_like(ratio, torch.nan)
        if REFERENCE in names:
            r = names.index(REFERENCE)
            spread = variance - 2 * ratio * covariance[:, r] + ratio**2 * variance[:, r, None]
            ratio_sd = spread.clamp(min=0).sqrt() / value[:, r, None].abs()
            ratio_sd[:, r] = 0
        concentrations = Interval.around(value, variance.clamp(min=0).sqrt())
        ratios = Interval.around(ratio, ratio_sd)
        return Estimate(names, concentrations, ratios, curves or {}, details or {})

    @staticmethod
    def join(parts: Sequence["Estimate"]) -> "Estimate":
        def joined(intervals: list[Interval]) -> Interval:
            bounds = zip(*((i.value, i.low, i.high) for i in intervals), strict=True)
            return Interval(*map(torch.cat, bounds))

        return Estimate(
            parts[0].names,
            joined([part.concentrations for part in parts]),
            joined([part.ratios for part in parts]),
            {name: torch.cat([part.curves[name] for part in parts]) for name in parts[0].curves},
            {name: torch.cat([part.details[name] for part in parts]) for name in parts[0].details},
        )

    def __len__(self) -> int:
        return len(self.concentrations.value)

    def __getitem__(self, rows: slice | Tensor) -> "Estimate":
        return self.map(lambda tensor: tensor[rows])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Estimate":
        return Estimate(
            self.names,
            self.concentrations.map(change),
            self.ratios.map(change),
            {name: change(curve) for name, curve in self.curves.items()},
            {name: change(detail) for name, detail in self.details.items()},
        )

    def to_dataframe(self) -> "DataFrame":
        """A row for each name of each spectrum, with `concentration` and `ratio_tcr` and bounds."""
        from pandas import DataFrame

        columns = {
            "spectrum": torch.arange(len(self)).repeat_interleave(len(self.names)).numpy(),
            "metabolite": list(self.names) * len(self),
        }
        for title, found in ("concentration", self.concentrations), ("ratio_tcr", self.ratios):
            for bound, values in ("", found.value), ("_low", found.low), ("_high", found.high):
                columns[title + bound] = values.flatten().numpy(force=True)
        return DataFrame(columns)

    def select(self, names: Sequence[str]) -> "Estimate":
        columns = [self.names.index(name) for name in names]
        return Estimate(
            tuple(names),
            self.concentrations.map(lambda tensor: tensor[:, columns]),
            self.ratios.map(lambda tensor: tensor[:, columns]),
            self.curves,
            {name: detail[:, columns] for name, detail in self.details.items()},
        )


def ratios_to_reference(names: Sequence[str], values: Tensor) -> Tensor:
    """`values` [..., name] over their tCr."""
    if REFERENCE not in names:
        return torch.full_like(values, torch.nan)
    return values / values[..., names.index(REFERENCE), None]
