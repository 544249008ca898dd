"""The thesis's Tables 4-1 and 4-3, and the uncertainty spectra of the example figure."""

import torch
from torch import Tensor

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.metrics import mape
from mrsbench.evaluation.scoring import ExampleRows, SpectrumScoring
from mrsbench.methods.lee.bcnn.estimator import UNCERTAINTY_SDS, UNCERTAINTY_SOURCES, Bcnn
from mrsbench.methods.lee.bcnn.uncertainty import in_absolute_mode
from mrsbench.methods.lee.predicted_errors import error_scores, finite_pairs
from mrsbench.simulation.batch import Batch


class BcnnScoring(SpectrumScoring):
    estimator_type = Bcnn
    model: Bcnn

    def metabolite_scores(self, batch: Batch, estimate: Estimate) -> dict[str, Tensor]:
        spectra, summing = self.model.spectra.cpu(), self.model.summing.cpu()
        absolute_mm = in_absolute_mode(estimate.curves["metabolites"], spectra) @ summing
        predicted = estimate.details["percent_uncertainty"]
        return error_scores(predicted, self._true_errors(batch, estimate)) | {
            "unconstrained_uncertainty": self._unconstrained(estimate).nanmean(0),
            "absolute_mode_mape": mape(absolute_mm, batch.concentrations_mm @ summing),
        }

    def scores(self, batch: Batch, estimate: Estimate) -> dict[str, float]:
        """Over the metabolites without their sums, as in the thesis."""
        count = len(self.model.task.names)
        actual = self._true_errors(batch, estimate)[:, :count]
        predicted = estimate.details["percent_uncertainty"][:, :count]
        unconstrained = error_scores(self._unconstrained(estimate)[:, :count], actual)
        epistemic, total = (estimate.curves[f"{part}_sd"] for part in ("epistemic", "total"))
        scores = {
            **{f"mean_{key}": own for key, own in error_scores(predicted, actual).items()},
            "pooled_error_correlation": finite_pairs(predicted, actual).corrcoef()[0, 1],
            "unconstrained_error_included": unconstrained["error_included"],
            "epistemic_share": (epistemic.norm(dim=1) / total.norm(dim=1)).square(),
        }
        means = {key: float(torch.nanmean(values)) for key, values in scores.items()}
        return super().scores(batch, estimate) | means

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        uncertainty = {source: estimate.curves[f"{source}_sd"] for source in UNCERTAINTY_SOURCES}
        return super().example_rows(batch, estimate) | {"Uncertainty (SD)": uncertainty}

    def _true_errors(self, batch: Batch, estimate: Estimate) -> Tensor:
        """In percent of the truth [spectrum, name]."""
        truth_mm = batch.concentrations_mm @ self.model.summing.cpu()
        return 100 * (estimate.concentrations.value / truth_mm - 1).abs()

    def _unconstrained(self, estimate: Estimate) -> Tensor:
        """The percent uncertainty [spectrum, name] by the thesis's own regression."""
        sd_mm = in_absolute_mode(estimate.curves["total_sd"], self.model.spectra.cpu())
        reach_mm = UNCERTAINTY_SDS * sd_mm @ self.model.summing.cpu()
        return 100 * reach_mm / estimate.concentrations.value.abs()
