"""The signals that the fit combines: metabolites, macromolecules, a reference peak and moieties."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.fitting.band import Band
from mrsbench.physics.basis import Basis
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.metabolites import MACROMOLECULES, is_background, singlet_ppm
from mrsbench.physics.signal import voigt

_CREATINE_CH2_PPM = 3.92
_CREATINE_CH2_PROTONS = 2


@dataclass(frozen=True)
class Elements:
    """The b_m(t) of the model.

    Attributes:
        metabolites: The names of the first elements.
        names: Those, the macromolecules and any reference peak. Each has an amplitude of its own.
        fids: [element, time], for `names` and then for the moieties.
    """

    metabolites: tuple[str, ...]
    names: tuple[str, ...]
    fids: Tensor

    @staticmethod
    def of(basis: Basis, macromolecules: Tensor, band: Band, inserted: Tensor | None) -> "Elements":
        """Gather the elements.

        Args:
            basis: The metabolites, and perhaps measured macromolecules.
            macromolecules: The FID [time] of a typical brain's. Measured ones take its place and
                its size, so that either has amplitude 1 in a typical brain.
            band: The range over which those sizes are compared.
            inserted: The FID [time] of a reference peak that the spectra hold beside the basis.
        """
        metabolites = tuple(name for name in basis.names if not is_background(name))
        if not metabolites:
            raise InputError("the basis holds only macromolecules and lipids, and no metabolite")
        if MACROMOLECULES in basis.names:
            measured = basis.select([MACROMOLECULES]).fids[0]
            sizes = band.spectrum(torch.stack([macromolecules, measured])).abs().sum(1)
            macromolecules = measured * (sizes[0] / sizes[1])
        others = {MACROMOLECULES: macromolecules}
        if inserted is not None:
            others["reference"] = inserted
        fids = [*basis.select(metabolites).fids, *others.values(), *_moieties(basis)]
        return Elements(metabolites, (*metabolites, *others), torch.stack(fids))


def _moieties(basis: Basis) -> Tensor:
    """[2, time]: creatine's CH2 singlet and NAA's aspartyl multiplets, each for 1 mM."""
    time_s, mhz = basis.acquisition.time_s(), basis.acquisition.frequency_mhz
    ch2 = voigt(time_s, offset_hz(_CREATINE_CH2_PPM, mhz), basis.linewidth_hz)
    ch2 = _CREATINE_CH2_PROTONS * ch2
    if "NAA" not in basis.names:
        return torch.stack([ch2, torch.zeros_like(ch2)])
    # The aspartyl signal is what remains of NAA without its singlet. A user's basis may have that
    # singlet a little shifted or wider, which the terms in t and t^2 allow for.
    naa = basis.select(["NAA"]).fids[0]
    singlet = voigt(time_s, offset_hz(singlet_ppm("tNAA"), mhz), basis.linewidth_hz)
    shapes = torch.stack([singlet, singlet * time_s, singlet * time_s**2], dim=1)
    # Not lstsq, whose default driver gives slightly different answers from call to call.
    weights = torch.linalg.pinv(shapes.to(torch.cdouble)) @ naa.to(torch.cdouble)
    return torch.stack([ch2, naa - shapes @ weights.to(naa)])
