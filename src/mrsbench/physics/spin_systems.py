"""Chemical shifts and J couplings.

The constants in `data/spin_systems.json` are those of Govindaraju et al., NMR Biomed 2000;13:129
and 2015;28:923, with later measurements for Asc, GABA, NAAG and 2HG, as collated from the tables
of FID-A, Vespa and spant.
"""

from dataclasses import dataclass
from typing import Literal

from mrsbench.errors import InputError
from mrsbench.physics.tables import table


@dataclass(frozen=True)
class SpinGroup:
    """Spins that couple to no others, counted `copies` times.

    A spin is a proton's shift in ppm, or a heteronucleus, which is neither pulsed nor detected.
    A coupling is (index, index, Hz).
    """

    spins: tuple[float | Literal["31P", "14N"], ...]
    couplings_hz: tuple[tuple[int, int, float], ...] = ()
    copies: float = 1.0


def known_metabolites() -> tuple[str, ...]:
    return tuple(table("spin_systems.json"))


def spin_system(name: str) -> tuple[SpinGroup, ...]:
    if name not in known_metabolites():
        raise InputError(
            f"no spin system is known for {name!r}; choose from {', '.join(known_metabolites())}"
        )
    return tuple(
        SpinGroup(tuple(group["spins"]), tuple(map(tuple, group["couplings_hz"])), group["copies"])
        for group in table("spin_systems.json")[name]
    )
