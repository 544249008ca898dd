"""The linear baseline is solved for in one pass over the training spectra."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.methods.linear.estimator import Linear, LinearSettings
from mrsbench.methods.linear.ridge import ridge_solutions
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.ranges import Positive
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import MethodSettings
from mrsbench.training.supervised import SupervisedMethod


@dataclass(frozen=True)
class LinearMethodSettings(MethodSettings):
    """Of `penalties`, the best in validation is kept. `optimizer` serves only `init_from`."""

    penalties: Annotated[tuple[Positive, ...], Field(min_length=1)]
    estimator: LinearSettings = LinearSettings()  # noqa: RUF009 (it is frozen)


class LinearMethod(SupervisedMethod[Linear]):
    settings_type, estimator_type = LinearMethodSettings, Linear
    settings: LinearMethodSettings

    @torch.no_grad()
    def prepare(self, data: SpectraData) -> None:
        """Solve on one epoch of spectra and freeze the layer, which leaves nothing to train."""
        super().prepare(data)
        spectra = data.settings.epoch_size or data.train_size
        if spectra is None:
            raise InputError("fresh data has no end; set data.epoch_size or data.train_size")
        batches = map(data.train_batch, range(max(1, spectra // data.settings.batch_size)))
        inputs, targets = self._scaled(data.held_out("validation"))

        def validation_error(solution: tuple[Tensor, Tensor]) -> float:
            weights, bias = solution
            return float((inputs @ weights + bias - targets).square().mean())

        solutions = ridge_solutions(map(self._scaled, batches), self.settings.penalties)
        weights, bias = min(solutions, key=validation_error)
        self.estimator.layer.load_state_dict({"weight": weights.T, "bias": bias})
        self.estimator.requires_grad_(False)

    def _scaled(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """What the layer reads [spectrum, point], and what it should give [spectrum, output]."""
        model, batch = self.estimator, batch.to("cpu")
        inputs, norm = model.inputs(batch.fid)
        return inputs, model.target_scaler(model.true_amplitudes(batch.concentrations_mm, norm))
