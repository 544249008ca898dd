"""Sets the ensemble's error beside those of its members and of their average."""

from torch import Tensor

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import Scoring
from mrsbench.methods.rizzo.ensemble.estimator import Ensemble
from mrsbench.simulation.batch import Batch


class EnsembleScoring(Scoring[Ensemble]):
    estimator_type = Ensemble

    def scores(self, batch: Batch, estimate: Estimate) -> dict[str, float]:
        """Mean normalised RMSEs, over the metabolites that vary and that every member reports."""
        truth = batch.concentrations_mm @ self.model.picking.cpu()
        compared = self.model.reported.all(0).cpu() & (truth.amax(0) > truth.amin(0))

        def rmse(values: Tensor) -> float:
            error = (values.cpu() - truth).square().mean(0) / truth.var(0, correction=0)
            return float(error[compared].sqrt().mean())

        answers = self.model.answers(batch.fid)
        each = [rmse(values) for values in answers.unbind(1)]
        return {
            "ensemble_rmse": rmse(estimate.select(self.model.metabolites).concentrations.value),
            "average_rmse": rmse(self.model.average(answers)),
            "best_member_rmse": min(each),
        } | {f"member_{number}_rmse": value for number, value in enumerate(each, start=1)}
