"""How close restored spectra come to the full ones, beside the classical ways of filling."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.estimators.base import evaluating
from mrsbench.methods.truncated.linear_prediction import extend
from mrsbench.methods.truncated.restorer import Restorer
from mrsbench.physics.measures import noise_sd
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.truncation import TruncatedBatch, kept_points

RESTORED = "restored"
SHORT_POINTS = (16, 64)
_CHUNK = 128


@dataclass(frozen=True)
class Filling:
    """One way of filling: its real `spectra` [spectrum, point], and their scores [spectrum].

    `nmse` is the squared error over the full spectrum's energy. The fit quality number `fqn` is
    the residual's variance over that of the noise.
    """

    spectra: Tensor
    nmse: Tensor
    pearson_r: Tensor
    fqn: Tensor

    def summary(self, rows: Tensor | slice) -> dict[str, float]:
        return {
            "nmse": float(self.nmse[rows].mean()),
            "pearson_r": float(self.pearson_r[rows].mean()),
            "mean_fqn": float(self.fqn[rows].mean()),
            "median_fqn": float(self.fqn[rows].median()),
        }


@dataclass(frozen=True)
class Comparison:
    """`noise_nmse` is what the lost noise alone accounts for, which no method can restore."""

    kept: Tensor
    full_spectra: Tensor
    noise_nmse: Tensor
    fillings: dict[str, Filling]

    def scores(self) -> dict[str, float]:
        """For metrics.json. The net's keys have no suffix."""
        short = (SHORT_POINTS[0] <= self.kept) & (self.kept <= SHORT_POINTS[1])
        scores: dict[str, float] = {}
        for name, filling in self.fillings.items():
            suffix = "" if name == RESTORED else f"_{name}"
            own = {"nmse_short": float(filling.nmse[short].mean()), **filling.summary(slice(None))}
            scores |= {key + suffix: value for key, value in own.items()}
        return scores


@torch.no_grad()
def compare(restorer: Restorer, task: Task, batch: TruncatedBatch) -> Comparison:
    """On the real spectrum in the task's window. `batch` and the result are on the CPU."""
    kept = kept_points(batch.fid)
    chunks = batch.fid.to(restorer.mean.device).split(_CHUNK)
    with evaluating(restorer):
        restored = torch.cat([restorer(chunk).cpu() for chunk in chunks])
    fids = {
        RESTORED: restored,
        "zero_filled": batch.fid,
        "linear_prediction": _linearly_predicted(batch.fid, kept),
        "blind": torch.cat([restorer.mean_filled(chunk).cpu() for chunk in chunks]),
    }
    full = task.spectrum(batch.full_fid).real
    noise = noise_sd(batch.full_fid, task.acquisition).square()
    fillings = {name: score(task.spectrum(fid).real, full, noise) for name, fid in fids.items()}
    lost = 1 - kept / task.acquisition.points
    return Comparison(kept, full, lost * noise / full.square().mean(1), fillings)


def score(spectra: Tensor, full: Tensor, noise_variance: Tensor) -> Filling:
    residual = spectra - full
    ours, theirs = (values - values.mean(1, keepdim=True) for values in (spectra, full))
    return Filling(
        spectra,
        nmse=residual.square().sum(1) / full.square().sum(1),
        pearson_r=torch.cosine_similarity(ours, theirs),
        fqn=residual.var(1) / noise_variance,
    )


def _linearly_predicted(fid: Tensor, kept: Tensor) -> Tensor:
    filled = fid.clone()
    for length in kept.unique().tolist():
        filled[kept == length] = extend(fid[kept == length, :length], fid.shape[-1])
    return filled
