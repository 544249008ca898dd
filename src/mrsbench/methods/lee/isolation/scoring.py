"""How good the predicted errors are, and the isolated spectra of a few targets."""

from torch import Tensor

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import ExampleRows, Scoring
from mrsbench.methods.lee.isolation.estimator import Isolation, ratio_errors
from mrsbench.methods.lee.predicted_errors import error_scores
from mrsbench.methods.lee.report import drawn_names
from mrsbench.physics.metabolites import REFERENCE
from mrsbench.simulation.batch import Batch


class IsolationScoring(Scoring[Isolation]):
    estimator_type = Isolation

    def metabolite_scores(self, batch: Batch, estimate: Estimate) -> dict[str, Tensor]:
        """How the predicted error compares with the true one."""
        count = len(self.model.areas.names)
        truth = self.model.areas.amounts(batch.concentrations_mm)
        actual = ratio_errors(estimate.concentrations.value[:, :count], truth)[..., 0]
        predicted = estimate.details["predicted_error"][:, :count]
        scores = error_scores(predicted, actual)
        return {key: self.model.with_unknown_sums(column) for key, column in scores.items()}

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        drawn = drawn_names(self.model.targets)
        local = batch.to(self.model.device)
        predicted = self.model.isolate(local.fid).cpu()
        columns = self.model.areas.columns(drawn)
        truth = self.model.areas.isolated(
            local.concentrations_mm, local.linewidth_hz, columns
        ).cpu()
        return super().example_rows(batch, estimate) | {
            name if name == REFERENCE else f"{name} and tCr": {
                "truth": truth[:, row],
                "prediction": predicted[:, self.model.targets.index(name)],
            }
            for row, name in enumerate(drawn)
        }
