"""The intact-spectrum CNN of Lee's thesis, chapter 2."""

from dataclasses import dataclass

from torch import Tensor

from mrsbench.estimators.spectrum_mapping import DirectMapping
from mrsbench.methods.lee.intact.net import IntactCnn, IntactCnnLayout
from mrsbench.nets.scaler import Scaling
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.ranges import Positive


@dataclass(frozen=True)
class IntactSettings:
    """The network's output is `amplitude` times the scaled target."""

    net: IntactCnnLayout
    input_scaling: Scaling
    target_scaling: Scaling
    amplitude: Positive


class Intact(DirectMapping):
    """The thesis gives it no uncertainty, so intervals come from its errors on known spectra."""

    kind = "intact"
    settings_type = IntactSettings

    def __init__(self, task: Task, settings: IntactSettings) -> None:
        super().__init__(task, settings, settings.input_scaling, settings.target_scaling)
        self.net = IntactCnn(self.spectra.shape[1], settings.net)

    def scaled_spectrum(self, inputs: Tensor) -> Tensor:
        return self.net(inputs) / self.settings.amplitude
