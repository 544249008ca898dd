"""The paper's mean squared error of the metabolite spectrum, for metrics.json."""

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import SpectrumScoring
from mrsbench.methods.b0.analysis.estimator import B0Analysis
from mrsbench.simulation.batch import Batch


class B0AnalysisScoring(SpectrumScoring):
    estimator_type = B0Analysis
    model: B0Analysis

    def scores(self, batch: Batch, estimate: Estimate) -> dict[str, float]:
        truth_mm = batch.concentrations_mm
        return {"mse": float(self.model.spectrum_mse(estimate.curves["metabolites"], truth_mm))}
