"""Training of the U-Nets that restore truncated FIDs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.evaluation.assessment import Assessment
from mrsbench.evaluation.calibration import conformal_factor
from mrsbench.evaluation.truth import Truth
from mrsbench.methods.truncated import report
from mrsbench.methods.truncated.estimator import FidUnet
from mrsbench.methods.truncated.lengths import by_length
from mrsbench.methods.truncated.restorer import RestorerSettings
from mrsbench.reports.pages import Section
from mrsbench.reports.terminal import print_table
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.truncation import TruncatedBatch
from mrsbench.training.data.base import SpectraData
from mrsbench.training.method import SCALING_SPECTRA, Method, MethodSettings


@dataclass(frozen=True)
class FidUnetMethodSettings(MethodSettings):
    estimator: RestorerSettings


class FidUnetMethod(Method[FidUnet]):
    settings_type = FidUnetMethodSettings
    estimator_type = FidUnet

    def prepare(self, data: SpectraData) -> None:
        sample = _with_targets(data.training_sample(SCALING_SPECTRA))
        self.estimator.restorer.adapt(sample.fid, sample.full_fid)

    def loss(self, batch: Batch) -> Tensor:
        return self.estimator.restorer.loss(batch.fid, _with_targets(batch).full_fid)

    def finish(self, data: SpectraData) -> None:
        """Size each length's intervals on validation spectra, ahead of the common calibration."""
        model, batch = self.estimator, data.held_out("validation")
        model.length_factors.fill_(1)
        estimate = model.estimate(batch.fid, calibrated=False)
        truth = Truth.of(model.task.names, batch.concentrations_mm).select(estimate.names)
        indices = model.restorer.length_index(batch.fid.to(model.device)).cpu()
        for index in indices.unique().tolist():
            rows, factors = indices == index, model.length_factors[:, index]
            factors[0] = conformal_factor(estimate[rows].concentrations, truth.concentrations[rows])
            factors[1] = conformal_factor(estimate[rows].ratios, truth.ratios[rows])

    def report_sections(
        self, assessment: Assessment, data: SpectraData, folder: Path
    ) -> Sequence[Section]:
        test = _with_targets(data.held_out("test"))
        result = by_length(self.estimator, test, assessment, data.prior_mean_mm())
        print_table(report.score_table(result, "nmse"))
        report.write_table(folder / report.RESTORATION_FILE, result)
        return report.sections(result)


def _with_targets(batch: Batch) -> TruncatedBatch:
    if not isinstance(batch, TruncatedBatch):
        raise InputError(
            "fid_unet needs each truncated FID's full version, which stored data lacks; use "
            "simulated data, such as data=rat94t_truncated"
        )
    return batch
