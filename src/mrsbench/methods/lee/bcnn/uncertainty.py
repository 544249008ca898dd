"""From the uncertainty of each point of a spectrum to that of each metabolite.

The thesis (4.2.1) regresses the SD spectrum s on the absolute values of the real basis spectra b:

    s = Σ u_m |b_m|

But where metabolites overlap it is their variances that add, and s falls short of that sum. Least
squares makes up for it with a negative u for a weak metabolite under a strong one. We therefore
regress the variance, and keep each u² positive:

    s² = Σ u_m² b_m²

For a metabolite that overlaps no other, both give the same u.
"""

import torch
from torch import Tensor

# Run to the end, the updates would take a wholly hidden metabolite to zero. In validation, the
# share of errors included changes by 0.02 between 3 and 100 of them.
_UPDATES = 30


def metabolite_variances(variance: Tensor, spectra: Tensor) -> Tensor:
    """Each metabolite's u² [spectrum, metabolite], by the updates of Richardson and Lucy.

    An update shares out each point's variance in proportion to what the metabolites now explain:

        u_m² ← u_m² Σ_points (b_m² s² / Σ_k u_k² b_k²) / Σ_points b_m²

    Args:
        variance: s² [spectrum, point].
        spectra: the real basis spectra b [metabolite, point].
    """
    squares = spectra.square()
    shares = squares / squares.sum(1, keepdim=True)
    found = variance.new_ones(len(variance), len(spectra))
    for _ in range(_UPDATES):
        explained = (found @ squares).clamp(min=torch.finfo(found.dtype).tiny)
        found = found * ((variance / explained) @ shares.T)
    return found


def in_absolute_mode(curves: Tensor, spectra: Tensor) -> Tensor:
    """The thesis's own regression of |`curves`| [spectrum, point] on |`spectra`|."""
    return curves.abs() @ spectra.abs().double().pinverse().float()
