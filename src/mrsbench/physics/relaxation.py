"""How much of each metabolite's signal is left after T1 saturation and T2 decay."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from mrsbench.physics.macromolecules import likely_species
from mrsbench.physics.metabolites import parts_of
from mrsbench.physics.tables import table

OTHER = "other"


def remaining_signal(te_ms: float, tr_ms: float | None, t1_ms: float, t2_ms: float) -> float:
    """The share `exp(-TE / T2) * (1 - exp(-TR / T1))` of the fully relaxed signal.

    A `tr_ms` of None, or a `t1_ms` of 0, means full recovery.
    """
    recovered = 1 - math.exp(-tr_ms / t1_ms) if tr_ms and t1_ms else 1.0
    return recovered * math.exp(-te_ms / t2_ms)


@dataclass(frozen=True)
class RelaxationTimes:
    """T1 and T2 in ms, by the name of a metabolite or of a sum such as tCr.

    A metabolite without an entry takes that of its sum or of another part of it, as PCr takes
    Cr's, and failing that the entry `OTHER`. Without that too, it does not relax.
    """

    t1_ms: Mapping[str, float] = field(default_factory=dict)
    t2_ms: Mapping[str, float] = field(default_factory=dict)

    def of(self, name: str) -> tuple[float, float]:
        """A metabolite's T1 and T2 in ms."""
        return _entry(self.t1_ms, name) or 0.0, _entry(self.t2_ms, name) or math.inf

    def remaining(self, names: Sequence[str], te_ms: float, tr_ms: float | None) -> Tensor:
        """`remaining_signal` [name] of each metabolite, at an echo and a repetition time."""
        return torch.tensor([remaining_signal(te_ms, tr_ms, *self.of(name)) for name in names])

    def replaced_by(self, given: "RelaxationTimes") -> "RelaxationTimes":
        """The times of `given`, and ours for the metabolites of which it says nothing."""

        def merged(ours: Mapping[str, float], theirs: Mapping[str, float]) -> dict[str, float]:
            return {n: ms for n, ms in ours.items() if _entry(theirs, n) is None} | dict(theirs)

        return RelaxationTimes(merged(self.t1_ms, given.t1_ms), merged(self.t2_ms, given.t2_ms))


def published_times(field_tesla: float, species: str | None = None) -> RelaxationTimes:
    """The healthy brain's times at the nearest field in `data/relaxation.yaml`, which cites them.

    Args:
        field_tesla: The scanner's field strength.
        species: "human" or "rodent", which decides at a field that has both. None takes the one
            that is usual at that field.
    """
    species = species or likely_species(field_tesla)
    row = min(
        table("relaxation.yaml"),
        key=lambda row: (abs(row["field_tesla"] - field_tesla), row["species"] != species),
    )
    return RelaxationTimes(row["t1_ms"], row["t2_ms"])


def _entry(times_ms: Mapping[str, float], name: str) -> float | None:
    sums = [s for s in table("metabolites.yaml")["sums"] if name in (s, *parts_of(s))]
    related = [each for total in sums for each in (total, *parts_of(total))]
    return next((times_ms[each] for each in (name, *related, OTHER) if each in times_ms), None)
