"""Maruyama's analysis model: the intact-spectrum method with a far smaller CNN."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from mrsbench.estimators.estimate import Estimate
from mrsbench.estimators.intact import Intact
from mrsbench.estimators.residuals import ResidualCovariance
from mrsbench.estimators.spectrum_mapping import SpectrumMapping
from mrsbench.nets.b0_analysis import AnalysisCnn, AnalysisLayout
from mrsbench.nets.scaler import Scaling
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task


@dataclass(frozen=True)
class AnalysisSettings:
    net: AnalysisLayout
    input_scaling: Scaling
    target_scaling: Scaling
    amplitude: ClassVar[float] = 1.0


class B0Analysis(Intact):
    kind = "b0_analysis"
    settings_type = AnalysisSettings

    def __init__(self, task: Task, settings: AnalysisSettings) -> None:
        SpectrumMapping.__init__(
            self, task, settings, settings.input_scaling, settings.target_scaling
        )
        self.net = AnalysisCnn(self.spectra.shape[1], settings.net)
        self.residuals = ResidualCovariance(len(task.names))

    def spectrum_mse(self, metabolites: Tensor, truth_mm: Tensor) -> Tensor:
        """Of metabolite spectra [spectrum, point], each in units of its reference's top."""
        reference = truth_mm @ self.spectra.to(truth_mm.device)
        return ((metabolites - reference) / reference.amax(1, keepdim=True)).square().mean()

    def own_scores(self, batch: Batch, estimate: Estimate) -> dict[str, float]:
        truth_mm = batch.concentrations_mm
        return {"mse": float(self.spectrum_mse(estimate.curves["metabolites"], truth_mm))}
