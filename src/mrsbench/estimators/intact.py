"""The intact-spectrum CNN of Lee's thesis, chapter 2."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from mrsbench.estimators.estimate import Estimate
from mrsbench.estimators.residuals import ResidualCovariance
from mrsbench.estimators.spectrum_mapping import SpectrumMapping
from mrsbench.nets.intact_cnn import IntactCnn, IntactCnnLayout
from mrsbench.nets.scaler import Scaling
from mrsbench.physics.measures import noise_sd
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import Positive


@dataclass(frozen=True)
class IntactSettings:
    """The network's output is `amplitude` times the scaled target."""

    net: IntactCnnLayout
    input_scaling: Scaling
    target_scaling: Scaling
    amplitude: Positive


class Intact(SpectrumMapping):
    """The thesis gives it no uncertainty, so intervals come from its errors on known spectra."""

    kind = "intact"
    settings_type: ClassVar[type] = IntactSettings

    def __init__(self, task: Task, settings: IntactSettings) -> None:
        super().__init__(task, settings, settings.input_scaling, settings.target_scaling)
        self.net = self.build_net(self.spectra.shape[1])
        self.residuals = ResidualCovariance(len(task.names))

    def build_net(self, points: int) -> nn.Module:
        return IntactCnn(points, self.settings.net)

    def predict(self, fid: Tensor) -> Estimate:
        inputs, norm = self.inputs(fid)
        spectrum = self.target_scaler.restore(self.net(inputs) / self.settings.amplitude) * norm
        covariance = self.residuals(self._noise(fid, norm)).double() * norm.double()[..., None] ** 2
        concentrations = (spectrum @ self.regression).double()
        curves = {"metabolites": spectrum}
        estimate = Estimate.from_covariance(self.task.names, concentrations, covariance, curves)
        return estimate.map(Tensor.float)

    def fit_residuals(self, batch: Batch) -> None:
        """Learn the size of the errors from spectra that the network never trained on."""
        values = self.estimate(batch.fid).concentrations.value[:, : len(self.task.names)]
        errors = (values - batch.concentrations_mm).to(self.device)
        fid = batch.fid.to(self.device)
        _, norm = self.inputs(fid)
        self.residuals.fit(errors / norm, self._noise(fid, norm))

    def _noise(self, fid: Tensor, norm: Tensor) -> Tensor:
        return noise_sd(fid / norm, self.task.acquisition)
