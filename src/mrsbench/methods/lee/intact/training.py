"""Training of the intact-spectrum CNN."""

from dataclasses import dataclass

from torch import Tensor

from mrsbench.methods.lee.intact.estimator import Intact, IntactSettings
from mrsbench.simulation.batch import Batch
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import SCALING_SPECTRA, Method, MethodSettings


@dataclass(frozen=True)
class IntactMethodSettings(MethodSettings):
    estimator: IntactSettings


class IntactMethod(Method[Intact]):
    settings_type = IntactMethodSettings
    estimator_type = Intact
    settings: IntactMethodSettings

    def prepare(self, data: SpectraData) -> None:
        self.estimator.fit_scalers(data.training_sample(SCALING_SPECTRA))

    def loss(self, batch: Batch) -> Tensor:
        """Half the squared error of a whole spectrum, a scale that suits the thesis's SGD rate."""
        inputs, norm = self.estimator.inputs(batch.fid)
        targets = self.estimator.targets(batch.concentrations_mm, norm)
        error = self.estimator.net(inputs).float() - self.settings.estimator.amplitude * targets
        return 0.5 * error.square().sum(1).mean()

    def finish(self, data: SpectraData) -> None:
        self.estimator.fit_residuals(data.held_out("validation"))
