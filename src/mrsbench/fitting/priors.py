"""Gaussian priors whose widths adapt to each spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Group:
    """`count` parameters that share a factor on their prior SD; see physics/data/fit.yaml.

    With `relative`, the mean and the SD are in units of the spectrum's size. No step takes a
    parameter below `lowest`, and a step much beyond `reach` is damped.
    """

    name: str
    count: int
    sd: float
    dof: float = 1e6
    start: float = 1.0
    mean: float = 0.0
    relative: bool = False
    lowest: float = -torch.inf
    reach: float = torch.inf

    @staticmethod
    def from_table(
        name: str, count: int, row: Mapping[str, float], unit: float = 1.0, relative: bool = False
    ) -> "Group":
        start = row.get("start", 1.0)
        return Group(name, count, row["sd"] * unit, row["dof"], start, relative=relative)


class Priors(nn.Module):
    """The groups laid end to end as one parameter vector. Those with a bound come last."""

    mean: Tensor
    sd: Tensor
    relative: Tensor
    lowest: Tensor
    reach: Tensor
    start: Tensor
    dof: Tensor
    same_group: Tensor

    def __init__(self, groups: Sequence[Group]) -> None:
        super().__init__()
        counts = torch.tensor([group.count for group in groups])
        stops = counts.cumsum(0).tolist()
        self.slices = {g.name: slice(s - g.count, s) for g, s in zip(groups, stops, strict=True)}
        for field in ("mean", "sd", "relative", "lowest", "reach", "start", "dof"):
            values = torch.tensor([float(getattr(group, field)) for group in groups])
            self.register_buffer(field, values.repeat_interleave(counts), persistent=False)
        index = torch.arange(len(groups)).repeat_interleave(counts)
        self.register_buffer("same_group", (index[:, None] == index).float(), persistent=False)
        self.bounded = int(self.lowest.isfinite().sum())

    def moments(self, size: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the stated SD [spectrum, parameter], for spectra of `size` [spectrum]."""
        unit = 1 + self.relative * (size[:, None] - 1)
        return self.mean * unit, self.sd * unit

    def variance_factors(self, standardised: Tensor, determined: Tensor) -> Tensor:
        """The evidence update of MacKay, Neural Computation 1992;4:415, with a hyperprior.

        `determined` is the share of each parameter that the data fix rather than the prior. For a
        group of one, this makes the prior a Student's t, which yields to a clear outlier.
        """
        observed = standardised.square() @ self.same_group
        return (observed + self.dof) / (determined @ self.same_group + self.dof)
