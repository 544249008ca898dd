"""Running every entrant on every track."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from pydantic import NonNegativeInt, PositiveInt

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator
from mrsbench.evaluation.leaderboard.lcmodel import Setting, lcmodel_answer
from mrsbench.evaluation.leaderboard.memory import Memory, timed
from mrsbench.evaluation.leaderboard.references import blind_answer, limit_answer
from mrsbench.evaluation.leaderboard.standings import Answer, Standing, standing
from mrsbench.evaluation.leaderboard.tracks import Change, Track, measured_track, simulated_track
from mrsbench.quantification.collection import Collection
from mrsbench.simulation.protocol import Task

_IN_DISTRIBUTION = "in_distribution"


@dataclass(frozen=True)
class LcmodelSettings:
    """`tracks` of None means all."""

    tracks: tuple[str, ...] | None
    practice_spectra: PositiveInt
    options: dict[str, Setting]


@dataclass(frozen=True)
class BoardSettings:
    """`limit_draws` counts the samples of each chain; 0 leaves the limit out."""

    tracks: tuple[str, ...]
    changes: dict[str, Change]
    spectra: PositiveInt
    limit_draws: NonNegativeInt
    lcmodel: LcmodelSettings
    scans: Collection | None

    def __post_init__(self) -> None:
        if unknown := [name for name in self.tracks if name not in self.changes]:
            raise InputError(f"there is no track {unknown[0]}; use {', '.join(self.changes)}")
        if not self.tracks and self.scans is None:
            raise InputError("there is nothing to score; give tracks=[...] or scans.path=")
        if 0 < self.limit_draws < 8:
            raise InputError("limit_draws must be 0, or at least 8")


@dataclass(frozen=True)
class Entrant:
    name: str
    model: Estimator
    training_cpu_s: float = math.nan


@dataclass(frozen=True)
class TrackResult:
    """`standings` run from the lowest main error up. `absent` says why a model has none."""

    name: str
    description: str
    spectra: int
    standings: Sequence[Standing]
    absent: Sequence[str]


class Board:
    """Making one builds its tracks, so that a mistake shows before any model is trained."""

    def __init__(self, settings: BoardSettings, task: Task, memory: Memory) -> None:
        self.settings, self.task, self.memory = settings, task, memory
        sizes = settings.spectra, settings.lcmodel.practice_spectra
        self.tracks = [
            simulated_track(name, settings.changes[name], task, *sizes) for name in settings.tracks
        ]
        if settings.scans is not None:
            self.tracks.append(measured_track(settings.scans))

    def score(
        self, track: Track, entrants: Sequence[Entrant], refused: Sequence[str]
    ) -> TrackResult:
        answers, absent = [], list(refused)
        for entrant in entrants:
            try:
                answers.append(_answer(track, entrant))
            except InputError as error:
                absent.append(f"{entrant.name}: {error}")
        blind, limit, lcmodel = (
            blind_answer(track, self.task),
            self._limit(track),
            self._peer(track),
        )
        answers += [answer for answer in (lcmodel, limit, blind) if answer is not None]
        standings = [standing(track, answer, blind, limit, lcmodel) for answer in answers]
        standings.sort(key=lambda row: (math.isnan(row.main_error[0]), row.main_error[0]))
        count = len(track.truth.ratios)
        return TrackResult(track.name, track.description, count, standings, absent)

    def _limit(self, track: Track) -> Answer | None:
        settings, protocol = self.settings, self.task.protocol
        # The sampler's likelihood is that of a whole FID.
        if track.name != _IN_DISTRIBUTION or not settings.limit_draws or protocol.kept_points:
            return None
        return limit_answer(self.task, settings.spectra, settings.limit_draws, self.memory)

    def _peer(self, track: Track) -> Answer | None:
        settings = self.settings.lcmodel
        wanted = settings.tracks is None or track.name in settings.tracks
        if not wanted or not os.environ.get("LCMODEL_EXEC"):
            return None
        return lcmodel_answer(track, settings.options, self.memory)


def _answer(track: Track, entrant: Entrant) -> Answer:
    torch.manual_seed(0)  # for the models that sample their dropout
    estimate, cpu_s = timed(partial(track.estimate, entrant.model))
    return Answer(entrant.name, estimate, cpu_s, entrant.training_cpu_s)
