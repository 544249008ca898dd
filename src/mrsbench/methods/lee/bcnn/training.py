"""Training of the Bayesian CNN."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from mrsbench.evaluation.assessment import Assessment
from mrsbench.methods.lee.bcnn.estimator import Bcnn, BcnnSettings
from mrsbench.methods.lee.report import drawn_names, predicted_error_section
from mrsbench.reports.pages import Section
from mrsbench.simulation.batch import Batch
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import SCALING_SPECTRA, Method, MethodSettings


@dataclass(frozen=True)
class BcnnMethodSettings(MethodSettings):
    estimator: BcnnSettings


class BcnnMethod(Method[Bcnn]):
    settings_type = BcnnMethodSettings
    estimator_type = Bcnn

    def prepare(self, data: SpectraData) -> None:
        self.estimator.fit_scalers(data.training_sample(SCALING_SPECTRA))

    def loss(self, batch: Batch) -> Tensor:
        """The heteroscedastic loss of the thesis's equation 4.4."""
        inputs, norm = self.estimator.inputs(batch.fid)
        mean, log_variance = (output.float() for output in self.estimator.net(inputs))
        error = mean - self.estimator.targets(batch.concentrations_mm, norm)
        return 0.5 * (error.square() * (-log_variance).exp() + log_variance).mean()

    def report_sections(
        self, assessment: Assessment, data: SpectraData, folder: Path
    ) -> Sequence[Section]:
        names = drawn_names(assessment.estimate.names)
        estimate, truth = assessment.estimate.select(names), assessment.truth.select(names)
        actual = 100 * (estimate.concentrations.value / truth.concentrations - 1).abs()
        predicted = estimate.details["percent_uncertainty"]
        return [predicted_error_section(names, predicted, actual, "concentration")]
