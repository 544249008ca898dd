"""Draws the isolated spectra of a few metabolites, from the tallest to the smallest."""

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import ExampleRows, Scoring
from mrsbench.methods.rizzo.unet_isolation.estimator import UNetIsolation
from mrsbench.simulation.batch import Batch

_EXAMPLE_METABOLITES = 5


class UNetIsolationScoring(Scoring[UNetIsolation]):
    estimator_type = UNetIsolation

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        model = self.model
        inputs, norm = model.inputs(batch.fid.to(model.device))
        predicted, shapes = (model.spectra(inputs) * norm[..., None]).cpu(), model.shapes.cpu()
        rows = super().example_rows(batch, estimate)
        heights = batch.concentrations_mm.mean(0) * shapes[: len(model.metabolites)].amax(1)
        tallest = heights.argsort(descending=True)
        for index in tallest[:: -(-len(tallest) // _EXAMPLE_METABOLITES)].tolist():
            truth = batch.concentrations_mm[:, index, None] * shapes[index]
            rows[model.metabolites[index]] = {"truth": truth, "prediction": predicted[:, index]}
        return rows
