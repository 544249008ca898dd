"""Draws the spectrum that the posterior's mean concentrations amount to."""

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import ExampleRows, Scoring
from mrsbench.methods.posterior.estimator import Posterior
from mrsbench.simulation.batch import Batch


class PosteriorScoring(Scoring[Posterior]):
    estimator_type = Posterior

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        spectra = self.model.task.target_spectra().real
        predicted = estimate.select(self.model.task.names).concentrations.value
        curves = {"truth": batch.concentrations_mm @ spectra, "prediction": predicted @ spectra}
        return super().example_rows(batch, estimate) | {"Metabolites": curves}
