"""Our amortised posterior: a small network that gives a joint Gaussian over the concentrations."""

from dataclasses import dataclass
from typing import Any

import torch
from pydantic import PositiveInt
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Z95, Estimate
from mrsbench.fitting.glance import Glance
from mrsbench.methods.posterior.inspection import Inspection
from mrsbench.methods.posterior.pair_features import PairFeatures
from mrsbench.methods.posterior.signal_features import SignalFeatures
from mrsbench.nets.gated_mlp import GatedMlp, GatedMlpLayout
from mrsbench.nets.precision import full_precision
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task

# The covariance is a diagonal plus this many directions of each spectrum's own, after a fixed
# mixing that is learnt.
_OWN_DIRECTIONS = 2
# Outputs are scaled down by this where they only correct a gain or a direction.
_CORRECTION = 0.2
# In units of each metabolite's spread: the directions' first size, and the SDs' limits and start.
_FIRST_DIRECTIONS, _LOG_SD_LIMITS, _FIRST_LOG_SD = 0.05, (-8, 4), -0.5


@dataclass(frozen=True)
class PosteriorSettings:
    """`downfield` also reads the signals beyond the window, which real scans seldom keep intact.

    None reads them unless the protocol has artefacts, and so is meant for real scans.
    """

    net: GatedMlpLayout
    components: PositiveInt
    downfield: bool | None


class Posterior(Estimator):
    kind = "posterior"
    reads_pairs = True
    settings_type = PosteriorSettings
    chunk_size = 256
    learnt_last = ("inspection.",)
    centre: Tensor
    spread: Tensor

    def __init__(self, task: Task, settings: PosteriorSettings) -> None:
        super().__init__(task, settings)
        count = len(task.names)
        downfield = settings.downfield
        if downfield is None:
            downfield = not task.protocol.artefacts.any()
        self.features = (
            PairFeatures(task, settings.components)
            if task.protocol.editing
            else SignalFeatures(task, settings.components, downfield)
        )
        self.net = GatedMlp(self.features.count, 1 + (2 + _OWN_DIRECTIONS) * count, settings.net)
        self.mixing = torch.nn.Parameter(torch.zeros(count, count))
        self.directions = torch.nn.Parameter(
            _FIRST_DIRECTIONS * torch.randn(count, _OWN_DIRECTIONS)
        )
        self.register_buffer("centre", torch.zeros(count))
        self.register_buffer("spread", torch.ones(count))
        self.inspection: Inspection | None = None
        self.register_load_state_dict_pre_hook(_make_room_for_inspection)

    def fit_scales(self, clean: Batch) -> None:
        self.features.fit(clean.fid)
        norm = self.features(clean.fid)[1].mean()
        self.centre.copy_(clean.concentrations_mm.mean(0) / norm)
        self.spread.copy_(
            (clean.concentrations_mm.std(0) / norm).clamp(min=1e-3 * self.centre.max())
        )

    def distribution(self, fid: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [spectrum, metabolite], and a `root`: `root @ root.mT` is the covariance."""
        with full_precision(fid):
            features, norm = self.features(fid)
        return self._distribution(features, norm)

    @property
    def can_glance(self) -> bool:
        return self.inspection is not None

    def glance(self, fid: Tensor, noise_sd: Tensor) -> Glance:
        inspection = self.inspection
        assert inspection is not None
        features, norm = self.features(fid)
        mean, root = self._distribution(features, norm)
        height, width_hz, lipid_share = inspection.figures(features)
        y = inspection.spectrum(fid, *self.features.alignment(features)) / norm
        noise_sd = noise_sd / norm[:, 0]
        found = inspection.test(y, noise_sd, height, width_hz)
        figures = height * norm[:, 0], width_hz, found.residual, lipid_share, found.reference_sds
        covariance = _reaching(root @ root.mT, found.reach * mean.sum(1, keepdim=True) - mean)
        return Glance(found.familiar, *figures, self.task.names, mean, covariance)

    def _distribution(self, features: Tensor, norm: Tensor) -> tuple[Tensor, Tensor]:
        count = len(self.centre)
        gain, mean, log_sd, own = self.net(features).split(
            [1, count, count, _OWN_DIRECTIONS * count], 1
        )
        with full_precision(features):
            unit = norm * (_CORRECTION * gain).exp()
            lower = self.mixing.tril(-1) + torch.eye(count, device=norm.device)
            sd = (log_sd.clamp(*_LOG_SD_LIMITS) + _FIRST_LOG_SD).exp()
            own = self.directions + _CORRECTION * own.unflatten(1, (count, -1))
            root = (
                torch.cat([lower * sd[:, None], own], dim=2)
                * (self.spread * unit.detach())[..., None]
            )
            return (self.centre + self.spread * mean) * unit, root

    def from_scan(self, fid: Tensor, in_mm: bool, linewidth_hz: Tensor | None = None) -> Tensor:
        if self.features.downfield and not self.task.protocol.editing:
            raise InputError(
                "this posterior reads downfield signals, which differ between real scans and "
                "simulations; train it with model.estimator.downfield=false"
            )
        return super().from_scan(fid, in_mm, linewidth_hz)

    def predict(self, fid: Tensor) -> Estimate:
        mean, root = self.distribution(fid)
        return Estimate.from_covariance(self.task.names, mean, root @ root.mT)


def _reaching(covariance: Tensor, rise: Tensor) -> Tensor:
    """C, widened until each 95% interval allows that `rise` [spectrum, metabolite].

    When the metabolite i moves by 1, the others move by C_i / C_ii. So the variance e_i that it
    lacks adds e_i C_i C_i' / C_ii^2, and the doubt spreads to what overlaps that metabolite.
    """
    variance = covariance.diagonal(dim1=1, dim2=2)
    lacking = ((rise.relu() / Z95).square() - variance).relu()
    moves = covariance / variance[:, None]
    return covariance + (moves * lacking[:, None]) @ moves.mT


def _make_room_for_inspection(
    model: Posterior, state: dict[str, Tensor], prefix: str, *_: Any
) -> None:
    """Only some files hold one."""
    if prefix + "inspection.axes" in state:
        inspection = Inspection(model.task, model.features.count).requires_grad_(False)
        model.inspection = inspection.to(model.device)
