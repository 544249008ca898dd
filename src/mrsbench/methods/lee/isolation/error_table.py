"""The big-data error estimate of Lee's thesis, section 3.2.8."""

from dataclasses import dataclass

import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor, nn


@dataclass(frozen=True)
class Conditions:
    """`snr` and `linewidth_hz` are [spectrum]. `sbr`, signal over background, is per target."""

    snr: Tensor
    linewidth_hz: Tensor
    sbr: Tensor


class ErrorTable(nn.Module):
    """The largest error seen on known spectra of like SNR, linewidth and SBR.

    Bins hold equal counts along each axis. A predicted SBR is itself in error, so each spectrum
    of a bin is moved to its true SBR, where it meets the errors of the bin that it lands in. The
    largest of all these is worked out once, and is all that the table keeps.
    """

    snr_edges: Tensor
    linewidth_edges: Tensor
    sbr_edges: Tensor  # [snr, linewidth, target, edge]
    largest: Tensor  # [snr, linewidth, target, sbr, kind of error]

    def __init__(self, targets: int, kinds: int, bins: tuple[int, int, int]) -> None:
        super().__init__()
        self.bins = snrs, widths, sbrs = bins
        self.register_buffer("snr_edges", torch.zeros(snrs - 1))
        self.register_buffer("linewidth_edges", torch.zeros(widths - 1))
        self.register_buffer("sbr_edges", torch.zeros(snrs, widths, targets, sbrs - 1))
        self.register_buffer("largest", torch.ones(snrs, widths, targets, sbrs, kinds))

    def forward(self, conditions: Conditions) -> Tensor:
        """The predicted errors [spectrum, target, kind]."""
        cell = self._cell(conditions)
        level = _bin(self.sbr_edges[cell], conditions.sbr[..., None])
        return self.largest[cell].take_along_dim(level[..., None], dim=2)[:, :, 0]

    def fit(self, conditions: Conditions, true_sbr: Tensor, errors: Tensor) -> None:
        """`errors` are sizes [spectrum, target, kind]; one that is not finite is left out."""
        errors = errors.nan_to_num(0, 0)
        snrs, widths, sbrs = self.bins
        self.snr_edges.copy_(_edges(conditions.snr, snrs))
        self.linewidth_edges.copy_(_edges(conditions.linewidth_hz, widths))
        snr, width = self._cell(conditions)
        filled = torch.zeros(snrs, widths, dtype=torch.bool)
        self.largest.fill_(torch.nan)
        for i, j in torch.stack([snr, width], dim=1).unique(dim=0).tolist():
            rows = ((snr == i) & (width == j)).nonzero()[:, 0]
            predicted, true, met = conditions.sbr[rows].T, true_sbr[rows].T, errors[rows]
            self.sbr_edges[i, j] = _edges(predicted, sbrs)
            home = _bin(self.sbr_edges[i, j], predicted)[..., None].expand(-1, -1, met.shape[2])
            landing = _bin(_edges(true, sbrs), true)[..., None].expand_as(home)
            cell = self.largest[i, j]
            space = cell.scatter_reduce(1, landing, met.transpose(0, 1), "amax", include_self=False)
            cell.scatter_reduce_(1, home, space.gather(1, landing), "amax", include_self=False)
            filled[i, j] = True
        self.sbr_edges.copy_(self.sbr_edges[_nearest(filled)])
        for target in self.largest.unbind(2):
            target.copy_(target[_nearest(~target[..., 0].isnan())])

    def _cell(self, conditions: Conditions) -> tuple[Tensor, Tensor]:
        snr, width = conditions.snr, conditions.linewidth_hz
        return _bin(self.snr_edges, snr), _bin(self.linewidth_edges, width)


def _edges(values: Tensor, bins: int) -> Tensor:
    """The inner edges that divide the last axis into bins of equal count."""
    count = values.shape[-1]
    return values.nan_to_num().sort().values[..., torch.arange(1, bins) * count // bins]


def _bin(edges: Tensor, values: Tensor) -> Tensor:
    return torch.searchsorted(edges.contiguous(), values.nan_to_num().contiguous(), right=True)


def _nearest(filled: Tensor) -> tuple[Tensor, ...]:
    """The indices that take each bin to the nearest filled one."""
    empty = ~filled.cpu().numpy()
    indices = distance_transform_edt(empty, return_distances=False, return_indices=True)
    return tuple(torch.from_numpy(indices).long())
