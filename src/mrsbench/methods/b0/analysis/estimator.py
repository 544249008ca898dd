"""Maruyama's analysis model: the intact-spectrum method with a far smaller CNN."""

from dataclasses import dataclass

from torch import Tensor

from mrsbench.estimators.spectrum_mapping import DirectMapping
from mrsbench.methods.b0.analysis.net import AnalysisCnn, AnalysisLayout
from mrsbench.nets.scaler import Scaling
from mrsbench.simulation.protocol import Task


@dataclass(frozen=True)
class AnalysisSettings:
    net: AnalysisLayout
    input_scaling: Scaling
    target_scaling: Scaling


class B0Analysis(DirectMapping):
    kind = "b0_analysis"
    settings_type = AnalysisSettings

    def __init__(self, task: Task, settings: AnalysisSettings) -> None:
        super().__init__(task, settings, settings.input_scaling, settings.target_scaling)
        self.net = AnalysisCnn(self.spectra.shape[1], settings.net)

    def scaled_spectrum(self, inputs: Tensor) -> Tensor:
        return self.net(inputs)

    def spectrum_mse(self, metabolites: Tensor, truth_mm: Tensor) -> Tensor:
        """Of metabolite spectra [spectrum, point], each in units of its reference's top."""
        reference = truth_mm @ self.spectra.to(truth_mm.device)
        return ((metabolites - reference) / reference.amax(1, keepdim=True)).square().mean()
