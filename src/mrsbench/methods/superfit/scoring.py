"""The scores by which Klein judges Superfit, and the autoencoders' parts of a spectrum."""

import numpy as np
import torch
from torch import Tensor

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import ExampleRows, Scoring
from mrsbench.methods.superfit.estimator import Superfit
from mrsbench.physics.metabolites import parts_of, with_sums
from mrsbench.simulation.batch import Batch

# The paper gives ratios to this sum, where `Estimate` gives them to tCr.
DENOMINATOR = "tNAA"


class SuperfitScoring(Scoring[Superfit]):
    estimator_type = Superfit

    def metabolite_scores(self, batch: Batch, estimate: Estimate) -> dict[str, Tensor]:
        value, truth = estimate.concentrations.value, self._truth(batch)
        scores = {"median_ape": percent_errors(value, truth).nanquantile(0.5, dim=0)}
        if DENOMINATOR in self.model.names:
            errors = percent_errors(*(over_tnaa(self.model.names, each) for each in (value, truth)))
            scores["ratio_tnaa_mape"] = errors.nanmean(0)
            scores["ratio_tnaa_median_ape"] = errors.nanquantile(0.5, dim=0)
        return scores

    def scores(self, batch: Batch, estimate: Estimate) -> dict[str, float]:
        """The paper's headline: the mean MAPE of tNAA, tCho, tCr and Glx."""
        mape = percent_errors(estimate.concentrations.value, self._truth(batch)).nanmean(0)
        sums = torch.tensor([len(parts_of(name)) > 1 for name in self.model.names])
        return {"mean_mape_sums": float(mape[sums].mean())}

    def _truth(self, batch: Batch) -> Tensor:
        return batch.concentrations_mm @ with_sums(self.model.task.names)[1]

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        observed, norm = self.model.observe(batch.fid.to(self.model.device))
        parts = self.model(observed)
        ppm = self.model.decoder.window.ppm(self.model.decoder.acquisition)

        def shown(spectra: Tensor) -> Tensor:
            rows = (spectra * norm).cpu()
            return torch.from_numpy(
                np.array([np.interp(self.model.task.ppm(), ppm, r) for r in rows])
            )

        return super().example_rows(batch, estimate) | {
            "Autoencoders": {
                "input": shown(observed),
                "reconstruction": shown(parts.baseline + parts.peaks),
                "baseline": shown(parts.baseline),
            },
            "Residual": {"residual": shown(observed - parts.baseline - parts.peaks)},
        }


def percent_errors(value: Tensor, truth: Tensor) -> Tensor:
    """Absolute percent errors, with NaN where the truth is zero."""
    return torch.where(truth != 0, 100 * (value / truth - 1).abs(), torch.nan)


def over_tnaa(names: tuple[str, ...], values: Tensor) -> Tensor:
    """`values` [spectrum, name] as ratios to each spectrum's tNAA."""
    return values / values[:, names.index(DENOMINATOR), None]
