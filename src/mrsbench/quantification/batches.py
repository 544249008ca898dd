"""Running a study: small scans in batches that are spread over the cores, and large ones alone."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from mrsbench.estimators.devices import choose_device
from mrsbench.quantification.inputs import Setups
from mrsbench.quantification.models import ModelChoice
from mrsbench.quantification.result import Failure, Result
from mrsbench.quantification.resuming import Finished
from mrsbench.quantification.scans import Analysis, Progress, measure_together
from mrsbench.quantification.study import Job
from mrsbench.quantification.workers import LostWorkerError, own_threads, spread

Batch = list[Job]
Outcomes = dict[Job, Result | Failure]

_SCANS_A_BATCH = 32
_SAMPLES_A_BATCH = 2**21
# Reading and cleaning hold about six copies of a scan's complex samples.
_BYTES_A_SAMPLE = 6 * 8


def batches_of(jobs: Sequence[Job]) -> list[Batch]:
    """The jobs by acquisition, in batches. These depend on nothing else, and so nor do results."""
    batches: list[Batch] = []
    for job in sorted(jobs, key=lambda job: job.size.grid):
        last = batches[-1] if batches else []
        if 0 < len(last) < _SCANS_A_BATCH and _samples([*last, job]) <= _SAMPLES_A_BATCH:
            last.append(job)
        else:
            batches.append([job])
    return batches


def without(batches: Sequence[Batch], done: Container[Job]) -> list[Batch]:
    """What is left of the batches. They are not formed anew, which would change the rounding."""
    left = ([job for job in batch if job not in done] for batch in batches)
    return [batch for batch in left if batch]


@dataclass(frozen=True)
class Runner:
    """Quantifies a study's scans, and keeps each result in `finished` as soon as it is there."""

    choice: ModelChoice
    finished: Finished
    cores: int
    setups: Setups = field(default_factory=Setups)

    def run(self, batches: Sequence[Batch], progress: Progress = iter) -> Outcomes:
        """A scan that cannot be quantified gives a `Failure`, and costs no other scan anything."""
        small = [batch for batch in batches if not _is_large(batch)]
        large = [batch[0] for batch in batches if _is_large(batch)]
        on_cpu = all(choose_device(batch[0].options.device).type == "cpu" for batch in small)
        needed_bytes = _BYTES_A_SAMPLE * max(map(_samples, small), default=0)
        outcomes: Outcomes = {}
        with (
            own_threads(self.cores),
            spread(self._run_batch, small, self.cores if on_cpu else 1, needed_bytes) as answers,
        ):
            for batch, own in zip(progress(small), answers, strict=True):
                outcomes.update(zip(batch, own, strict=True))
        for job in large:
            outcomes[job] = self._kept(job, self._alone(job, progress, self.cores))
        return outcomes

    def _run_batch(self, batch: Batch) -> list[Result | Failure]:
        together = dict(self._together(batch)) if len(batch) > 1 else {}
        return [self._kept(job, together.get(job) or self._alone(job)) for job in batch]

    def _together(self, batch: Batch) -> Iterator[tuple[Job, Result]]:
        """The results that come without an error. The other scans meet theirs again when alone."""
        singles = {}
        for job in (job for job in batch if job.size.spectra == 1 and job.options.block is None):
            with suppress(Exception):
                analysis = Analysis(job.path, self.choice, job.options, self.setups)
                if analysis.is_single:
                    singles[job] = analysis
        try:
            parts = measure_together(list(singles.values()))
        except Exception:
            return
        for (job, analysis), part in zip(singles.items(), parts, strict=True):
            with suppress(Exception):
                yield job, analysis.result([part])

    def _alone(self, job: Job, progress: Progress = iter, cores: int = 1) -> Result | Failure:
        try:
            return job.run(self.choice, self.setups, progress, cores)
        except LostWorkerError:
            raise
        except Exception as error:
            return Failure(
                job.path,
                f"{job.path} caused an unexpected {type(error).__name__}; quantify it alone to "
                "see where",
            )

    def _kept(self, job: Job, outcome: Result | Failure) -> Result | Failure:
        if isinstance(outcome, Result):
            self.finished.add(job, outcome)
        return outcome


def _samples(batch: Batch) -> int:
    return sum(job.size.samples for job in batch)


def _is_large(batch: Batch) -> bool:
    """Whether it is one scan with enough spectra to keep several cores busy by itself."""
    return _samples(batch) > _SAMPLES_A_BATCH and batch[0].size.spectra > _SCANS_A_BATCH
