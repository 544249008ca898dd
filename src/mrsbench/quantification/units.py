"""From signal to mmol per litre of brain tissue, with water as the reference.

    c = (metabolite area / water area, per proton) * W * sum(f * w * R) / (R_met * (1 - f_CSF))

`W` is pure water's concentration. The sum runs over grey matter, white matter and CSF, with volume
fraction `f` and water content `w`. Each `R` is the share of a signal that relaxation leaves.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.estimate import Estimate
from mrsbench.io.relaxation_table import read_relaxation_table
from mrsbench.physics.metabolites import REFERENCE, parts_of, typical_mm
from mrsbench.physics.relaxation import OTHER, RelaxationTimes, published_times, remaining_signal
from mrsbench.physics.tables import table

AnyPath = str | os.PathLike[str]
ByTissue = tuple[float, float, float]
_WATER_PROTONS = 2
_TIMES = ("water_t1_ms", "water_t2_ms", "metabolite_t1_ms", "metabolite_t2_ms")
# With less brain than this in a voxel, dividing by its share gives no useful number.
_LEAST_BRAIN = 0.05
_FRACTIONS_ADD_UP = 0.02


@dataclass(frozen=True)
class WaterScaling:
    """What turns signals into mmol/L. None takes a typical value for the brain at the scan's field.

    Attributes:
        tissue: The volume fractions of grey matter, white matter and CSF, or the paths of their
            three probability images.
        water_t1_ms: Water's T1 in those three.
        water_t2_ms: Water's T2 in those three.
        metabolite_t1_ms: One T1 for all metabolites, in place of the published ones.
        metabolite_t2_ms: One T2 for them.
        relaxation: A table of T1 and T2 by metabolite, which wins over both.
        water_content: The share of water in a phantom, which is 1 for a solution. It marks the
            sample as a phantom, to which no value of the brain applies.
        temperature_c: The sample's temperature, which tells where its peaks lie.
    """

    tissue: ByTissue | tuple[AnyPath, AnyPath, AnyPath] | None = None
    water_t1_ms: ByTissue | None = None
    water_t2_ms: ByTissue | None = None
    metabolite_t1_ms: float | None = None
    metabolite_t2_ms: float | None = None
    relaxation: AnyPath | None = None
    water_content: float | None = None
    temperature_c: float | None = None

    def __post_init__(self) -> None:
        for name in _TIMES:
            value = getattr(self, name)
            times = value if isinstance(value, tuple | list) else [value]
            if value is not None and not all(1 <= t < 1e5 for t in times):
                raise InputError(f"--{name.replace('_', '-')} must be in milliseconds, from 1 up")
        if self.water_content is not None and not 0 < self.water_content <= 1:
            raise InputError("--water-content is a share of at most 1, which is that of a solution")
        if self.temperature_c is not None and not 0 <= self.temperature_c <= 60:
            raise InputError("--temperature-c must be in degrees Celsius, from 0 to 60")
        if self.tissue is not None:
            self._check_tissue(self.tissue)

    @property
    def is_phantom(self) -> bool:
        return self.water_content is not None

    @property
    def tissue_images(self) -> tuple[Path, ...]:
        """The three images, or none if `tissue` does not name any."""
        return tuple(
            Path(part) for part in self.tissue or () if isinstance(part, str | os.PathLike)
        )

    @property
    def shift_ppm(self) -> float:
        """How far the temperature moves the metabolites, on an axis that is centred on water."""
        if self.temperature_c is None:
            return 0.0
        known = table("water_scaling.yaml")
        return known["water_ppm_per_degree"] * (known["body_temperature_c"] - self.temperature_c)

    def metabolite_times(
        self, field_tesla: float, species: str | None, names: Sequence[str]
    ) -> RelaxationTimes:
        """The table's times, else the flags', else the published ones. `names` are the basis's."""
        times = RelaxationTimes() if self.is_phantom else published_times(field_tesla, species)
        flags = ({OTHER: ms} if ms else {} for ms in (self.metabolite_t1_ms, self.metabolite_t2_ms))
        times = times.replaced_by(RelaxationTimes(*flags))
        if self.relaxation is None:
            return times
        return times.replaced_by(read_relaxation_table(Path(self.relaxation), names))

    def _check_tissue(self, tissue: Sequence[float | AnyPath]) -> None:
        if self.is_phantom:
            raise InputError("a phantom has no tissue; give --water-content or --tissue, not both")
        if len(tissue) == len(set(self.tissue_images)) == 3:
            return
        fractions = [] if self.tissue_images else [float(str(part)) for part in tissue]
        if not (
            len(fractions) == 3
            and min(fractions) >= 0
            and abs(sum(fractions) - 1) < _FRACTIONS_ADD_UP
            and fractions[2] <= 1 - _LEAST_BRAIN
        ):
            raise InputError(
                "--tissue takes the fractions of grey matter, white matter and CSF, which add up "
                "to 1 and leave some brain, or their three images"
            )


@dataclass(frozen=True)
class Timing:
    """A repetition time of None means full relaxation."""

    te_ms: float
    tr_ms: float | None

    def __str__(self) -> str:
        tr = f"TR {self.tr_ms:g} ms" if self.tr_ms else "TR unknown, so no T1 correction"
        return f"TE {self.te_ms:g} ms, {tr}"


def typical_tissue() -> ByTissue:
    """The fractions that stand in where none are given."""
    return tuple(table("water_scaling.yaml")["tissue"])


def visible_water_mm(
    scaling: WaterScaling, tissue: Tensor, field_tesla: float, timing: Timing
) -> tuple[Tensor, dict[str, str]]:
    """The water protons that a water scan sees, in mmol per litre of brain, and the constants.

    Args:
        scaling: What the user gave.
        tissue: [spectrum, 3], the fractions of grey matter, white matter and CSF.
        field_tesla: Chooses water's typical relaxation times.
        timing: The water scan's.

    Returns:
        `2 * W * sum(f * w * R) / (1 - f_CSF)` [spectrum], NaN for a voxel without brain, and
        each constant as text.
    """
    known = table("water_scaling.yaml")
    field = min(known["relaxation"], key=lambda tesla: abs(tesla - field_tesla))
    content, typical = known["water_content"], known["relaxation"][field]
    if scaling.is_phantom:
        content = [scaling.water_content] * 3
        typical = {"water_t1_ms": [0] * 3, "water_t2_ms": [math.inf] * 3}
    t1_ms = scaling.water_t1_ms or typical["water_t1_ms"]
    t2_ms = scaling.water_t2_ms or typical["water_t2_ms"]
    seen = [
        share * remaining_signal(timing.te_ms, timing.tr_ms, t1, t2)
        for share, t1, t2 in zip(content, t1_ms, t2_ms, strict=True)
    ]
    brain = 1 - tissue[:, 2]
    brain = brain.masked_fill(brain < _LEAST_BRAIN - 1e-6, torch.nan)
    water_mm = known["pure_water_mm"] * (tissue @ torch.tensor(seen)) / brain

    def told(values: Sequence[float], given: object) -> str:
        if scaling.is_phantom and not given:
            return "not corrected for"
        return f"{', '.join(f'{v:.4g}' for v in values)} ({'given' if given else 'assumed'})"

    constants = {
        "Pure water (mM)": f"{known['pure_water_mm']}",
        "Water content (GM, WM, CSF)": told(content, scaling.water_content),
        "Tissue fractions (GM, WM, CSF)": told(tissue.mean(0).tolist(), scaling.tissue),
        "Water T1 (ms; GM, WM, CSF)": told(t1_ms, scaling.water_t1_ms),
        "Water T2 (ms; GM, WM, CSF)": told(t2_ms, scaling.water_t2_ms),
        "Water scan": str(timing),
        "Visible water (mmol/L of brain)": f"{float(water_mm.nanmedian()):.0f}",
    }
    return _WATER_PROTONS * water_mm, constants


def relaxation_factors(estimate: Estimate, times: RelaxationTimes, timing: Timing) -> Tensor:
    """The factors [spectrum, name] that undo each metabolite's relaxation, over tCr's factor.

    That of a sum is the mean of its parts', weighted by their amounts.
    """
    names = estimate.names
    left = times.remaining([REFERENCE, *names], timing.te_ms, timing.tr_ms)
    own = left[0] / left[1:]
    amounts = estimate.concentrations.value
    amounts = torch.where(amounts.isfinite(), amounts, estimate.ratios.value).nan_to_num(0, 0, 0)
    # A trace of the typical amounts decides where all parts of a sum are absent.
    amounts = amounts.clamp(min=0) + 1e-6 * typical_mm(names)
    members = torch.tensor([[float(part in parts_of(name)) for name in names] for part in names])
    return torch.where(members.any(0), (amounts * own) @ members / (amounts @ members), own)


def unlike_a_brain(estimate: Estimate) -> Tensor:
    """Whether the mmol/L [spectrum] are surely higher than in any brain, or all surely lower."""
    known = table("water_scaling.yaml")

    def bounds(limits_mm: dict[str, float]) -> tuple[Tensor, Tensor, Tensor]:
        names = [name for name in limits_mm if name in estimate.names]
        found = estimate.select(names).concentrations
        return found.low, found.high, torch.tensor([limits_mm[name] for name in names])

    low, _, most = bounds(known["most_in_a_brain_mm"])
    _, high, least = bounds(known["least_in_a_brain_mm"])
    return (low > most).any(1) | ((high < least).all(1) & (len(least) > 0))
