"""The pages of a search and of a cross-validation."""

import itertools
import statistics
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrsbench.reports.axes import COLOURS, grid, panels
from mrsbench.reports.pages import Section, Table, write_page
from mrsbench.reports.terminal import print_table

_PAGE_FILE = "report.html"
_PRINTED_TRIALS = 5


@dataclass(frozen=True)
class TrialRow:
    """`val_loss` is known once `state` is complete. `curve` is the validation loss by epoch."""

    number: int
    state: str
    val_loss: float | None
    params: dict[str, Any]
    curve: dict[int, float]
    failure: str


@dataclass(frozen=True)
class FoldRow:
    """`candidate` names the settings. `test` holds the overall scores on the test fold."""

    candidate: str
    fold: int
    run: str
    val_loss: float
    test: Mapping[str, float]


def ranked(trials: Sequence[TrialRow]) -> list[TrialRow]:
    """The completed trials, best first."""
    return sorted((row for row in trials if row.val_loss is not None), key=_loss)


def publish_search(
    folder: Path,
    name: str,
    trials: Sequence[TrialRow],
    importances: Mapping[str, float],
    log_keys: Collection[str],
) -> None:
    done = ranked(trials)
    keys = list(dict.fromkeys(key for row in trials for key in row.params))
    counts = Counter(row.state for row in trials)
    summary = "Trials: " + ", ".join(f"{n} {state}" for state, n in counts.items())
    if done:
        summary += f". Trial {done[0].number} has the least validation loss, {_loss(done[0]):.5g}"
    failures = [f"Trial {row.number} failed: {row.failure}" for row in trials if row.failure]
    sections = [Section("History", f"{summary}.", failures, [_history(trials)] if done else [])]
    if importances:
        text = "By PED-ANOVA: how far the best tenth of the trials agree on each value."
        text += " With fewer than some 50 complete trials this is a rough guide."
        sections.append(Section("Importances", text, figures=[_importances(importances)]))
    if done:
        sections.append(Section("Loss against each value", figures=[_slices(done, keys, log_keys)]))
    others = [row for row in trials if row.val_loss is None]
    sections.append(Section("Trials", tables=[_trial_table([*done, *others], keys)]))
    write_page(folder / _PAGE_FILE, f"Search {name}", sections)
    if done:
        print_table(_transposed(_trial_table(done[:_PRINTED_TRIALS], keys)))
    print(f"{summary}.\nReport: {folder / _PAGE_FILE}")


def publish_folds(folder: Path, candidates: Sequence[Sequence[FoldRow]]) -> None:
    """`candidates` are the folds of each set of settings, best first."""
    scores = [key for key in ("mean_mape", "mean_blind_mape") if key in candidates[0][0].test]
    headings = {"mean_mape": "Test MAPE %", "mean_blind_mape": "Blind MAPE %"}
    columns = ["Validation loss", *(headings[key] for key in scores)]

    def values(row: FoldRow) -> list[float]:
        return [row.val_loss, *(row.test[key] for key in scores)]

    means = Table(
        ["Settings", *columns],
        [
            [folds[0].candidate, *map(_mean_and_sd, zip(*map(values, folds), strict=True))]
            for folds in candidates
        ],
    )
    each = Table(
        ["Settings", "Fold", "Run", *columns],
        [
            [row.candidate, str(row.fold), row.run, *map(_cell, values(row))]
            for row in itertools.chain(*candidates)
        ],
    )
    text = "Mean and SD over the folds. Settings are ranked by validation loss alone."
    sections = [Section("Result", text, tables=[means]), Section("Folds", tables=[each])]
    write_page(folder / _PAGE_FILE, f"{len(candidates[0])}-fold cross-validation", sections)
    print_table(means)
    print(f"{text}\nReport: {folder / _PAGE_FILE}")


def _history(trials: Sequence[TrialRow]) -> Figure:
    figure, ((by_trial, by_epoch),) = grid(1, 2, row_height=3.2)
    done, best = [row for row in trials if row.val_loss is not None], ranked(trials)[0]
    numbers, losses = [row.number for row in done], list(map(_loss, done))
    by_trial.plot(numbers, losses, "o", markersize=4, color=COLOURS[2], label="complete")
    least = list(itertools.accumulate(losses, min))
    by_trial.step(numbers, least, where="post", color=COLOURS[1], label="best so far")
    if pruned := [row for row in trials if row.state == "pruned" and row.curve]:
        last = [row.curve[max(row.curve)] for row in pruned]
        by_trial.plot([row.number for row in pruned], last, "x", color="grey", label="when pruned")
    by_trial.legend(fontsize=8, frameon=False)
    for row in sorted(trials, key=lambda row: row is best):
        colour = COLOURS[1] if row is best else COLOURS[2] if row in done else "grey"
        epochs = sorted(row.curve)
        curve = [row.curve[epoch] for epoch in epochs]
        by_epoch.plot(epochs, curve, ".-", markersize=3, linewidth=0.8, color=colour)
    for panel, label in (by_trial, "trial"), (by_epoch, "epoch"):
        panel.set(xlabel=label, ylabel="validation loss")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        _fit_loss_axis(panel)
    return figure


def _importances(importances: Mapping[str, float]) -> Figure:
    figure, ((panel,),) = grid(1, 1, row_height=0.7 + 0.3 * len(importances), labels=2.4)
    bars = panel.barh(list(importances), list(importances.values()), color=COLOURS[2])
    panel.bar_label(bars, fmt="%.2f", padding=3, fontsize=8)
    panel.invert_yaxis()
    panel.set_xlabel("share of importance")
    return figure


def _slices(done: Sequence[TrialRow], keys: Sequence[str], log_keys: Collection[str]) -> Figure:
    figure, axes = panels(len(keys), columns=4, row_height=2.4)
    for key, panel in zip(keys, axes, strict=True):
        # A key that has left the configs since the search began is missing from later trials.
        rows = [row for row in done if key in row.params]
        values = [row.params[key] for row in rows]
        if not all(type(value) in (int, float) for value in values):
            values = list(map(str, values))
        panel.plot(values, list(map(_loss, rows)), "o", markersize=4, color=COLOURS[2])
        panel.plot(values[:1], list(map(_loss, rows[:1])), "o", markersize=6, color=COLOURS[1])
        panel.set_xlabel(key, fontsize=8)
        if key in log_keys:
            panel.set_xscale("log")
        _fit_loss_axis(panel)
    axes[0].set_ylabel("validation loss")
    return figure


def _fit_loss_axis(panel: Axes) -> None:
    """One trial that nearly diverged must not flatten all the others."""
    low, high = panel.dataLim.intervaly
    if low > 0 and high > 10 * low:
        panel.set_yscale("log")
    elif high - low > 10 * max(1, abs(low)):
        panel.set_yscale("symlog")


def _trial_table(trials: Sequence[TrialRow], keys: Sequence[str]) -> Table:
    rows = [
        [str(row.number), row.state, *map(_cell, [row.val_loss, *map(row.params.get, keys)])]
        for row in trials
    ]
    return Table(["Trial", "State", "Validation loss", *keys], rows)


def _transposed(table: Table) -> Table:
    columns, _states, *rows = zip(table.columns, *table.rows, strict=True)
    return Table(columns, rows)


def _loss(row: TrialRow) -> float:
    assert row.val_loss is not None
    return row.val_loss


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _mean_and_sd(values: Sequence[float | None]) -> str:
    known = [value for value in values if value is not None]
    if len(known) < len(values):
        return ""
    return f"{statistics.fmean(known):.4g} ± {statistics.stdev(known):.2g}"
