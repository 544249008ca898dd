"""Training of the network that starts the fit."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mrsbench.fitting.band import as_real
from mrsbench.methods.hybrid.estimator import Hybrid, HybridSettings
from mrsbench.nets.precision import full_precision
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task
from mrsbench.training.method import Method, MethodSettings

# Of the amplitudes' loss beside the residual's, and the floors that keep both logarithms finite.
_AMPLITUDE_WEIGHT, _LEAST_RESIDUAL, _LEAST_ERROR = 0.25, 1e-6, 1e-4
# Background shapes that can exceed this share of a typical spectrum are left to the fit.
_NOISE_SHARE = 0.1


@dataclass(frozen=True)
class HybridMethodSettings(MethodSettings):
    estimator: HybridSettings


class HybridMethod(Method[Hybrid]):
    settings_type = HybridMethodSettings
    estimator_type = Hybrid
    background: Tensor
    columns: Tensor  # of the fit's metabolites, among the task's

    def __init__(self, settings: HybridMethodSettings, task: Task, seed: int) -> None:
        super().__init__(settings, task, seed)
        model = self.estimator.fitter.model
        spread = (model.priors.sd * model.priors.start)[: len(model.background_rows), None]
        _, sizes, shapes = torch.linalg.svd(spread * model.background_rows, full_matrices=False)
        explained = sizes / (sizes**2 + (_NOISE_SHARE * model.typical_magnitude) ** 2).sqrt()
        self.register_buffer("background", shapes.T * explained, persistent=False)
        columns = torch.tensor([task.names.index(name) for name in model.metabolites])
        self.register_buffer("columns", columns, persistent=False)

    def loss(self, batch: Batch) -> Tensor:
        """The truth teaches the amplitudes, and the spectrum itself teaches all the rest."""
        model, state = self.estimator.fitter.model, self.estimator.propose(batch.fid)
        with full_precision(batch.fid):
            residual = as_real(model.residual(state.parameters, state.spectrum))
            unexplained = residual.square().sum(1) - (residual @ self.background).square().sum(1)
            count = len(model.metabolites)
            truth = batch.concentrations_mm[:, self.columns] / state.unit[:, None]
            error = model.amplitudes(state.parameters)[:, :count] - truth
            wrong = (error * model.size_weights[:count]).square().sum(1)
            misfit = unexplained.clamp(min=_LEAST_RESIDUAL).log()
            return (misfit + _AMPLITUDE_WEIGHT * (wrong + _LEAST_ERROR).log()).mean()
