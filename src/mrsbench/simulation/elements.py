"""A protocol's own basis elements: fixed mixtures, and singlets with a T2 of their own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import torch
from pydantic import AfterValidator
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.physics.basis import Basis
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.metabolites import canonical_name
from mrsbench.physics.signal import voigt
from mrsbench.physics.spin_systems import spin_system
from mrsbench.simulation.ranges import Positive

Name = Annotated[str, AfterValidator(canonical_name)]
_SAME_GROUP_PPM = 0.03


@dataclass(frozen=True)
class SingletT2:
    """The T2 of the uncoupled protons that `metabolites` have at `ppm`. It sets only the width."""

    metabolites: tuple[Name, ...]
    ppm: float
    t2_ms: Positive


def relaxed(basis: Basis, singlets: Sequence[SingletT2]) -> Basis:
    """A simulated `basis`, with those singlets decaying at their own rates."""
    time_s, mhz = basis.acquisition.time_s(), basis.acquisition.frequency_mhz
    fids = basis.fids.clone()
    for singlet in singlets:
        widths_hz = torch.tensor([1000 / (math.pi * singlet.t2_ms), basis.linewidth_hz])
        for name in set(singlet.metabolites) & set(basis.names):
            for copies, ppm in _uncoupled_protons(name, singlet.ppm):
                own, common = voigt(time_s, offset_hz(ppm, mhz), widths_hz)
                fids[basis.names.index(name)] += copies * (own - common)
    return replace(basis, fids=fids)


def mixed(basis: Basis, names: Sequence[str], mixtures: Mapping[str, Sequence[str]]) -> Basis:
    """The elements `names`. One that `basis` lacks is the mean of its parts in `mixtures`."""
    recipes = [[name] if name in basis.names else mixtures.get(name, [name]) for name in names]
    basis = basis.select(list(dict.fromkeys(part for parts in recipes for part in parts)))
    rows = [[basis.names.index(part) for part in parts] for parts in recipes]

    def means(fids: Tensor) -> Tensor:
        return torch.stack([fids[..., own, :].mean(-2) for own in rows], dim=-2)

    return basis.changed(means, names=tuple(names))


def _uncoupled_protons(name: str, ppm: float) -> list[tuple[float, float]]:
    """The count and the exact shift of each one near `ppm`."""
    found = [
        (group.copies, spin)
        for group in spin_system(name)
        for index, spin in enumerate(group.spins)
        if not isinstance(spin, str)
        and abs(spin - ppm) < _SAME_GROUP_PPM
        and not any(index in coupling[:2] for coupling in group.couplings_hz)
    ]
    if not found:
        raise InputError(f"{name} has no singlet at {ppm:g} ppm; change singlet_t2")
    return found
