"""How good the predicted errors are, and the isolated spectra of a few targets."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import ExampleRows, Scoring
from mrsbench.methods.lee.isolation.estimator import Isolation, ratio_errors
from mrsbench.physics.metabolites import REFERENCE
from mrsbench.simulation.batch import Batch

_DRAWN_TARGETS = ("NAA", "Glu", "mI", "GABA")


class IsolationScoring(Scoring[Isolation]):
    estimator_type = Isolation

    def metabolite_scores(self, batch: Batch, estimate: Estimate) -> dict[str, Tensor]:
        """How the predicted error compares with the true one, spectrum by spectrum."""
        count = len(self.model.areas.names)
        truth = self.model.areas.amounts(batch.concentrations_mm)
        actual = ratio_errors(estimate.concentrations.value[:, :count], truth)[..., 0]
        predicted = estimate.details["predicted_error"][:, :count]
        included, correlation = torch.full((2, count), torch.nan)
        for column, pair in enumerate(torch.stack([predicted, actual]).unbind(2)):
            pair = pair[:, pair.isfinite().all(0)]
            if pair.shape[1] > 1:
                included[column] = (pair[0] >= pair[1]).float().mean()
                correlation[column] = pair.double().corrcoef()[0, 1]
        scores = {"error_included": included, "error_correlation": correlation}
        return {key: self.model.with_unknown_sums(column) for key, column in scores.items()}

    def drawn_targets(self) -> Sequence[str]:
        """The few that a report has room for."""
        return [
            name for name in _DRAWN_TARGETS if name in self.model.targets
        ] or self.model.targets[: len(_DRAWN_TARGETS)]

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        drawn = self.drawn_targets()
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
