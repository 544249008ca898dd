"""Adds the Bayesian CNN's uncertainty spectra to the example figure."""

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import ExampleRows, SpectrumScoring
from mrsbench.methods.lee.bcnn.estimator import UNCERTAINTY_SOURCES, Bcnn
from mrsbench.simulation.batch import Batch


class BcnnScoring(SpectrumScoring):
    estimator_type = Bcnn

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        uncertainty = {source: estimate.curves[f"{source}_sd"] for source in UNCERTAINTY_SOURCES}
        return super().example_rows(batch, estimate) | {"Uncertainty (SD)": uncertainty}
