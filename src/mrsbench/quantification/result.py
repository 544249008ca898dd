"""What quantifying one file gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.estimate import Estimate, Interval
from mrsbench.fitting.decomposition import Decomposition
from mrsbench.physics.metabolites import canonical_name
from mrsbench.quantification.quality import FLAGS, Quality


@dataclass(frozen=True)
class Result:
    """Tensors have one row for each of `spectra`, which count within the file, voxels in C order.

    A number that cannot be given is NaN. `examples` are fits to draw, by row. `methods` and
    `constants` describe the analysis for a reader.
    """

    file: Path
    spectra: Tensor
    estimate: Estimate
    quality: Quality
    prior_driven: tuple[str, ...]
    shape: tuple[int, ...]
    affine: np.ndarray | None
    examples: Mapping[int, Decomposition]
    notes: tuple[str, ...]
    methods: Mapping[str, str]
    constants: Mapping[str, str]

    @property
    def names(self) -> tuple[str, ...]:
        return self.estimate.names

    @property
    def is_volume(self) -> bool:
        return max(self.shape[:3]) > 1

    def ratio_tcr(self, name: str) -> Interval:
        """A metabolite's or sum's ratio to tCr, with its 95% interval, for each spectrum."""
        return self._column(self.estimate.ratios, name)

    def mmol_per_l(self, name: str) -> Interval:
        """Its concentration, which is NaN without a water reference."""
        return self._column(self.estimate.concentrations, name)

    def flags(self) -> list[tuple[str, ...]]:
        """The flags of each spectrum."""
        names = [name for name in FLAGS if name in self.quality.flags]
        raised = torch.stack([self.quality.flags[name] for name in names], dim=1).tolist()
        return [tuple(n for n, up in zip(names, row, strict=True) if up) for row in raised]

    def volume(self, values: Tensor) -> np.ndarray:
        """`values` [row] laid out as `shape`, with NaN outside the mask."""
        flat = np.full(int(np.prod(self.shape)), np.nan, np.float32)
        flat[self.spectra.numpy()] = values.numpy()
        return flat.reshape(self.shape)

    def maps(self) -> Iterator[tuple[str, str, Tensor]]:
        """The quantity, the name and the values of each map."""
        for name in self.names:
            yield "ratio_tcr", name, self.ratio_tcr(name).value
            if self.constants:
                yield "mmol_per_l", name, self.mmol_per_l(name).value
        for figure in ("snr", "linewidth_hz", "residual"):
            yield "quality", figure, getattr(self.quality, figure)

    def _column(self, interval: Interval, name: str) -> Interval:
        if canonical_name(name) not in self.names:
            raise InputError(f"there is no {name}; there are {', '.join(self.names)}")
        column = self.names.index(canonical_name(name))
        return interval.map(lambda values: values[:, column])


@dataclass(frozen=True)
class Failure:
    """A file that could not be quantified. The reason names it."""

    file: Path
    reason: str
