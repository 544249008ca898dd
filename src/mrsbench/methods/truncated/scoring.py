"""The restoration's scores in metrics.json, and its spectra in the example figure."""

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.scoring import ExampleRows, Scoring
from mrsbench.methods.truncated.estimator import FidUnet
from mrsbench.methods.truncated.fillings import compare
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.truncation import TruncatedBatch


class FidUnetScoring(Scoring[FidUnet]):
    estimator_type = FidUnet

    def scores(self, batch: Batch, estimate: Estimate) -> dict[str, float]:
        if not isinstance(batch, TruncatedBatch):
            return {}
        return compare(self.model.restorer, self.model.task, batch).scores()

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        restored = {"restored": estimate.curves["restored"]}
        if isinstance(batch, TruncatedBatch):
            restored = {"full": self.model.task.spectrum(batch.full_fid).real} | restored
        return super().example_rows(batch, estimate) | {"Restored": restored}
