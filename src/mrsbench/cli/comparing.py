"""`mrsbench evaluate` with several runs and no study."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import yaml

from mrsbench.cli.config import CONFIG_FILE
from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator
from mrsbench.evaluation.assessment import (
    assess,
    averaged_names,
    mean_scores,
    require_same_acquisition,
)
from mrsbench.evaluation.comparison import difference
from mrsbench.io.models import MODEL_FILE
from mrsbench.reports.columns import main_score
from mrsbench.reports.comparison import RunRow, publish_comparison
from mrsbench.reports.pages import Table, shortest_endings
from mrsbench.training.data.base import SpectraData
from mrsbench.training.data.simulated import SimulatedData
from mrsbench.training.folder import essentials

# They decide which rows of a stored set are trained on.
_SPLIT_KEYS = ("validation_size", "calibration_size", "test_size")


@dataclass(frozen=True)
class Entry:
    """`run` is what the user typed. A shipped model has no `folder`."""

    name: str
    run: Path
    folder: Path | None
    model: Estimator

    @cached_property
    def settings(self) -> Mapping[str, Any]:
        """Those of its training by their dotted keys, or none if they were not kept."""
        if self.folder and (self.run == self.folder or self.run.name == MODEL_FILE):
            with suppress(OSError, yaml.YAMLError, AttributeError):
                return essentials(yaml.safe_load((self.folder / CONFIG_FILE).read_bytes()))
        return {}


def distinct_names(runs: Sequence[Path], models: Sequence[Estimator]) -> list[str]:
    """Each model's kind, and where two share one, as much of its path as tells them apart."""
    places = [(run.parent if run.name == MODEL_FILE else run).resolve().as_posix() for run in runs]
    for run, place in zip(runs, places, strict=True):
        if places.count(place) > 1:
            raise InputError(f"run={run} is given twice; compare it with another")
    kinds = Counter(model.kind for model in models)
    return [
        model.kind if kinds[model.kind] == 1 else f"{model.kind} ({ending})"
        for model, ending in zip(models, shortest_endings(places, "/"), strict=True)
    ]


def compare_runs(out: Path, entries: Sequence[Entry], data: SpectraData, config: str) -> None:
    """Score each on the test set of `data`, and against the first."""
    for entry in entries:
        try:
            require_same_acquisition(entry.model.task, data.task)
        except InputError as error:
            raise InputError(error.about(entry.run)) from None
    test, blind = data.held_out("test"), data.prior_mean_mm()
    assessments = [assess(entry.model, data.task, test, blind) for entry in entries]
    first = assessments[0]
    shared = [name for name in first.scores if all(name in each.scores for each in assessments)]
    if not shared:
        raise InputError("the models have no metabolite in common; evaluate each on its own")
    names = averaged_names(shared, data.task)
    score = main_score(mean_scores(first.scores, names))
    rows = [
        RunRow(
            entry.name,
            str(entry.run),
            each.metrics()["test"] | mean_scores(each.scores, names),
            difference=None if each is first else difference(first, each, names, score),
        )
        for entry, each in zip(entries, assessments, strict=True)
    ]
    warnings = list(_cautions(entries, data))
    if any(len(each.scores) > len(shared) for each in assessments):
        warnings.append(f"The means are over what all the models report: {', '.join(names)}.")
    title = f"{len(entries)} models on {data.settings.name}"
    publish_comparison(out, title, rows, warnings, _differing_settings(entries), config)


def _cautions(entries: Sequence[Entry], data: SpectraData) -> Iterator[str]:
    """Why the test set may favour one model."""
    for entry in entries:
        trained, stored = entry.model.task.protocol, entry.settings
        if isinstance(data, SimulatedData):
            if trained != data.task.protocol:
                other = trained.name if trained.name != data.task.protocol.name else "other ranges"
                yield f"{entry.name} was trained on {other}, and not on spectra like these."
        elif stored.get("data.name") == data.settings.name and any(
            stored.get(f"data.{key}") != getattr(data.settings, key) for key in _SPLIT_KEYS
        ):
            yield (
                f"WARNING: the data of {entry.name} were divided otherwise, so it may have been "
                "trained on some of these test spectra."
            )


def _differing_settings(entries: Sequence[Entry]) -> Table:
    """Of the runs that kept their config. Keys that only some models have are left out."""
    known = [entry for entry in entries if entry.settings]
    keys = [key for entry in known[:1] for key in entry.settings if not key.endswith("_target_")]
    rows = [
        [key, *(str(entry.settings[key]) for entry in known)]
        for key in keys
        if all(key in entry.settings for entry in known)
    ]
    differing = [row for row in rows if len(set(row[1:])) > 1]
    return Table(["Key", *(entry.name for entry in known)], differing, numeric=False)
