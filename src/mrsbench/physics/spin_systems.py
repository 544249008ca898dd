"""Chemical shifts and J couplings.

The constants in `data/spin_systems.json` are those of Govindaraju et al., NMR Biomed 2000;13:129
and 2015;28:923, with later measurements for Asc, GABA, NAAG and 2HG, as collated from the tables
of FID-A, Vespa and spant.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Literal

import yaml
from pydantic import Field, FiniteFloat, NonNegativeInt, PositiveFloat

from mrsbench.errors import InputError
from mrsbench.extensions import extension_folders
from mrsbench.physics.tables import table
from mrsbench.schema import parse

_EXTENSION_FILE = "spin_systems.yaml"
# The density matrix grows fourfold with each.
_MOST_SPINS = 10


@dataclass(frozen=True)
class SpinGroup:
    """Spins that couple to no others, counted `copies` times.

    A spin is a proton's shift in ppm, or a heteronucleus, which is neither pulsed nor detected.
    A coupling is (index, index, Hz).
    """

    spins: Annotated[
        tuple[FiniteFloat | Literal["31P", "14N"], ...], Field(min_length=1, max_length=_MOST_SPINS)
    ]
    couplings_hz: tuple[tuple[NonNegativeInt, NonNegativeInt, FiniteFloat], ...] = ()
    copies: PositiveFloat = 1.0

    def __post_init__(self) -> None:
        if any(a == b or max(a, b) >= len(self.spins) for a, b, _ in self.couplings_hz):
            raise InputError("a coupling is [i, j, Hz], for two different spins counted from 0")


SpinSystems = dict[str, Annotated[tuple[SpinGroup, ...], Field(min_length=1)]]


def known_metabolites() -> tuple[str, ...]:
    return tuple(_spin_systems(extension_folders()))


def spin_system(name: str) -> tuple[SpinGroup, ...]:
    if name not in known_metabolites():
        raise InputError(
            f"no spin system is known for {name!r}; choose from {', '.join(known_metabolites())}"
        )
    return _spin_systems(extension_folders())[name]


@cache
def _spin_systems(folders: tuple[Path, ...]) -> SpinSystems:
    """Ours, and then those of the extensions, which may replace them."""
    systems = parse(SpinSystems, table("spin_systems.json"), "spin_systems")
    for file in (folder / _EXTENSION_FILE for folder in folders):
        if file.exists():
            try:
                systems |= parse(SpinSystems, yaml.safe_load(file.read_bytes()), str(file))
            except (OSError, yaml.YAMLError) as error:
                raise InputError(f"{file} cannot be read as YAML: {error}") from None
    return systems
