"""The four sources of spectra that the analysis model can train on, in any mix."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import torch
from pydantic import NonNegativeInt
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.methods.b0.data import PairData
from mrsbench.methods.b0.generator.estimator import B0Generator
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.ranges import seeded, uniform

# Real spectra [spectrum, point], and their concentrations [spectrum, metabolite].
Examples = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Mix:
    """Whether to use the training pairs, and how many spectra to add from each other source.

    `simulated` ones have Voigt lines. The others come from new voxels in the training subjects'
    maps: `generated` by the generator, and `physics` by summing the signal over the field.
    """

    reference: bool = False
    simulated: NonNegativeInt = 0
    generated: NonNegativeInt = 0
    physics: NonNegativeInt = 0

    def __post_init__(self) -> None:
        if not self.reference and sum(self.counts().values()) < 2:
            raise InputError("a mix needs reference: true, or at least 2 spectra of other sources")

    def counts(self) -> dict[str, int]:
        return {source: count for source, count in asdict(self).items() if count}

    @property
    def label(self) -> str:
        return " + ".join(
            source if source == "reference" else f"{count:,} {source}"
            for source, count in self.counts().items()
        )


class Sources:
    """Mixes that ask for the same number from a source get the same spectra.

    A generator gives the mean spectrum for a field: it has no noise, and always the same baseline.
    `add_residuals` gives each generated spectrum its own, like those of the training pairs.
    """

    def __init__(
        self, data: PairData, generator: B0Generator | None, seed: int, add_residuals: bool = False
    ) -> None:
        self.data = data
        self.generator = generator
        self.seed = seed
        self.add_residuals = add_residuals
        self._made: dict[tuple[str, int], list[Examples]] = {}

    def __call__(self, mix: Mix) -> Examples:
        for key in mix.counts().items() - self._made.keys():
            self._made[key] = self._make(*key)
        parts = (part for key in mix.counts().items() for part in self._made[key])
        spectra, concentrations_mm = map(torch.cat, zip(*parts, strict=True))
        return spectra, concentrations_mm

    def _make(self, source: str, count: int) -> list[Examples]:
        data = self.data
        if source == "reference":
            return [self._examples(data.cohort("train").pairs)]
        if source == "simulated":
            return list(map(self._examples, data.simulator.chunks(count, source, self.seed)))
        # Both sources get the same voxels and concentrations, and so differ only in their method.
        voxels, noise = seeded("voxels", self.seed), seeded(source, self.seed)
        low, high = data.task.protocol.concentration_bounds_mm()
        made = []
        for field_hz in data.training_fields(count, voxels):
            mm = low.lerp(high, uniform((0, 1), voxels, len(field_hz), len(low)))
            if source == "physics":
                made.append(self._examples(data.field_simulator(field_hz, noise, mm)))
            else:
                made.append((self._generated(field_hz, mm, noise), mm))
        return made

    def _generated(self, field_hz: Tensor, mm: Tensor, noise: torch.Generator) -> Tensor:
        assert self.generator is not None
        spectra = self.generator.generate(field_hz, mm)
        if not self.add_residuals:
            return spectra
        # A sum of n residuals with weights of variance 1 / n has the covariance of one of them.
        count = len(self._residuals)
        weights = torch.randn(len(mm), count, generator=noise) / math.sqrt(count)
        return spectra + weights @ self._residuals * self._unit(mm)

    @cached_property
    def _residuals(self) -> Tensor:
        """What the generator leaves unexplained of each training pair [pair, point], scaled."""
        assert self.generator is not None
        pairs = self.data.cohort("train").pairs
        spectra, mm = self._examples(pairs)
        return (spectra - self.generator.generate(pairs.field_hz, mm)) / self._unit(mm)

    def _unit(self, mm: Tensor) -> Tensor:
        assert self.generator is not None
        return self.generator.unit(mm.to(self.generator.device)).cpu()

    def _examples(self, batch: Batch) -> Examples:
        return self.data.task.spectrum(batch.fid).real, batch.concentrations_mm
