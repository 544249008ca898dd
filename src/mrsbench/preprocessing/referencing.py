"""Finding a spectrum's frequency, phase and linewidth with no starting value."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mrsbench.physics.basis import Basis
from mrsbench.physics.metabolites import is_background, parts_of, typical_mm
from mrsbench.physics.signal import voigt

SEARCH_PPM = 0.3
_STEP_PPM = 0.01
_LINEWIDTHS_PPM = (0.025, 0.045, 0.08, 0.14)
_LANDMARKS = ("tNAA", "tCr", "tCho", "mI", "Glx")
# Times are in units of 1 / frequency_mhz, so that they scale with the field as widths do.
_DURATION = 30
_BROAD_SIGNAL_TIME = 2.5


@dataclass(frozen=True)
class Reference:
    """Each [spectrum]. `score` is the energy that the landmarks explain."""

    shift_hz: Tensor
    phase_rad: Tensor
    linewidth_hz: Tensor
    score: Tensor


class ReferenceSearch(nn.Module):
    """A matched filter over shifts and widths.

    Each landmark has its own non-negative amplitude under one common phase, so a spectrum with no
    NAA, or with little but choline, is found too. The start of the FID is played down, which hides
    lipids, macromolecules and the tails of water.
    """

    templates: Tensor  # [time, width * shift * landmark]
    shifts_hz: Tensor
    widths_hz: Tensor

    def __init__(self, basis: Basis) -> None:
        super().__init__()
        acquisition = basis.acquisition
        mhz = acquisition.frequency_mhz
        time_s = acquisition.time_s()[: round(_DURATION / mhz * acquisition.bandwidth_hz)]
        shifts_hz = mhz * torch.arange(-SEARCH_PPM - _STEP_PPM, SEARCH_PPM + 0.015, _STEP_PPM)
        widths_hz = (mhz * torch.tensor(_LINEWIDTHS_PPM)).clamp(min=basis.linewidth_hz)
        weight = time_s**2 / (time_s**2 + (_BROAD_SIGNAL_TIME / mhz) ** 2)
        decay = voigt(time_s, lorentz_hz=widths_hz - basis.linewidth_hz)
        shapes = _landmarks(basis)[:, : len(time_s)] * decay[:, None]
        shapes = shapes * weight / (shapes.abs().square() * weight).sum(-1, keepdim=True).sqrt()
        templates = shapes[:, None] * voigt(time_s, shifts_hz)[:, None]
        templates = templates.flatten(0, 2).conj().resolve_conj().T.contiguous()
        self.register_buffer("templates", templates, persistent=False)
        self.register_buffer("shifts_hz", shifts_hz, persistent=False)
        self.register_buffer("widths_hz", widths_hz, persistent=False)

    def forward(self, fid: Tensor) -> Reference:
        shifts = len(self.shifts_hz)
        matches = fid[:, : len(self.templates)] @ self.templates
        matches = matches.unflatten(1, (len(self.widths_hz) * shifts, -1))
        real, imaginary = matches.real, matches.imag
        size = torch.hypot(real, imaginary)
        phase = torch.atan2((imaginary * size).sum(-1), (real * size).sum(-1))
        along = real * phase.cos()[..., None] + imaginary * phase.sin()[..., None]
        score, best = along.relu().square().sum(-1).max(1)
        phase = phase.gather(1, best[:, None])[:, 0]
        return Reference(
            self.shifts_hz[best % shifts], phase, self.widths_hz[best // shifts], score
        )


def _landmarks(basis: Basis) -> Tensor:
    """FIDs [landmark, time]. In a basis that has none of the usual ones, each element is one."""
    members = torch.tensor(
        [[name in (mark, *parts_of(mark)) for name in basis.names] for mark in _LANDMARKS]
    )
    members = members[members.any(1)]
    if not len(members):
        return basis.fids[[not is_background(name) for name in basis.names]]
    return (members * typical_mm(basis.names)).to(basis.fids.dtype) @ basis.fids
