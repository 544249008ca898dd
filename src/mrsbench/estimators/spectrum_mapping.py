"""Methods that map a real spectrum to a metabolite-only one, and regress that on the basis."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Estimate
from mrsbench.estimators.residuals import ResidualCovariance
from mrsbench.nets.scaler import Scaler, Scaling
from mrsbench.physics.measures import noise_sd
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task


def normalised(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Spectra [spectrum, point] over their own norms, and those norms [spectrum, 1].

    The norm is the mean magnitude, which like an area hardly depends on the linewidth.
    """
    norm = spectrum.abs().mean(-1, keepdim=True).clamp(min=torch.finfo(torch.float32).tiny)
    return spectrum / norm, norm


class SpectrumMapping(Estimator):
    """Predicts the curve `metabolites`: free of noise and baseline, with narrow, centred lines."""

    spectra: Tensor  # [metabolite, point]
    regression: Tensor  # [point, metabolite]

    def __init__(
        self, task: Task, settings: Any, input_scaling: Scaling, target_scaling: Scaling
    ) -> None:
        super().__init__(task, settings)
        spectra = task.target_spectra().real
        self.register_buffer("spectra", spectra, persistent=False)
        self.register_buffer("regression", spectra.double().pinverse().float(), persistent=False)
        self.input_scaler = Scaler(spectra.shape[1], input_scaling)
        self.target_scaler = Scaler(spectra.shape[1], target_scaling)

    def inputs(self, fid: Tensor) -> tuple[Tensor, Tensor]:
        """What the network reads, and the norm by which its output is scaled back."""
        spectrum, norm = normalised(self.task.spectrum(fid).real)
        return self.input_scaler(spectrum), norm

    def targets(self, concentrations_mm: Tensor, norm: Tensor) -> Tensor:
        return self.target_scaler(concentrations_mm @ self.spectra / norm)

    def fit_scalers(self, batch: Batch) -> None:
        spectrum, norm = normalised(self.task.spectrum(batch.fid).real)
        self.input_scaler.fit(spectrum)
        self.target_scaler.fit(batch.concentrations_mm @ self.spectra / norm)


class DirectMapping(SpectrumMapping):
    """One pass of a network gives the spectrum. Intervals come from its errors on known spectra."""

    def __init__(
        self, task: Task, settings: Any, input_scaling: Scaling, target_scaling: Scaling
    ) -> None:
        super().__init__(task, settings, input_scaling, target_scaling)
        self.residuals = ResidualCovariance(len(task.names))

    @abstractmethod
    def scaled_spectrum(self, inputs: Tensor) -> Tensor:
        """The network's answer [spectrum, point] to `inputs`, on the scale of `targets`."""

    def predict(self, fid: Tensor) -> Estimate:
        inputs, norm = self.inputs(fid)
        spectrum = self.target_scaler.restore(self.scaled_spectrum(inputs)) * norm
        covariance = self.residuals(self._noise(fid, norm)).double() * norm.double()[..., None] ** 2
        concentrations = (spectrum @ self.regression).double()
        curves = {"metabolites": spectrum}
        estimate = Estimate.from_covariance(self.task.names, concentrations, covariance, curves)
        return estimate.map(Tensor.float)

    def fit_residuals(self, batch: Batch) -> None:
        """Learn the size of the errors from spectra that the network never trained on."""
        estimate = self.estimate(batch.fid, check=False)
        values = estimate.concentrations.value[:, : len(self.task.names)]
        errors = (values - batch.concentrations_mm).to(self.device)
        fid = batch.fid.to(self.device)
        _, norm = self.inputs(fid)
        self.residuals.fit(errors / norm, self._noise(fid, norm))

    def _noise(self, fid: Tensor, norm: Tensor) -> Tensor:
        return noise_sd(fid / norm, self.task.acquisition)
