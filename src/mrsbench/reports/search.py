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

from mrsbench.reports.axes import (
    COLOURS,
    fit_loss_axis,
    grid,
    make_room_for_tilted_labels,
    panels,
    plain_log_ticks,
)
from mrsbench.reports.pages import (
    REPORT_FILE,
    Section,
    Table,
    link,
    short_keys,
    with_sorting,
    write_page,
)
from mrsbench.reports.terminal import print_table

_LONGEST_TICK = 24  # characters of one label
_LEVEL_TICKS = 20  # characters of all labels, up to which they fit side by side
_MOST_TICKS = 4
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
    names = dict(zip(keys, short_keys(keys), strict=True))
    counts = Counter(row.state for row in trials)
    summary = "Trials: " + ", ".join(f"{n} {state}" for state, n in counts.items())
    if done:
        summary += f". Trial {done[0].number} has the least validation loss, {_loss(done[0]):.5g}"
    failures = [f"Trial {row.number} failed: {row.failure}" for row in trials if row.failure]
    sections = [Section("Result", f"{summary}.", failures)]
    if done:
        text = "On the right each line is a trial: red for the best, and grey if it did not finish."
        sections.append(Section("History", text, figures=[_history(trials)]))
    if importances:
        text = "How far the best tenth of the trials agree on each value, by Optuna's PED-ANOVA."
        text += " With fewer than some 50 complete trials this is a rough guide."
        shares = {names.get(key, key): share for key, share in importances.items()}
        sections.append(Section("Importances", text, figures=[_importances(shares)]))
    if done:
        text = "A dot is a complete trial, and the red one is the best."
        sections.append(
            Section("Loss against each value", text, figures=[_slices(done, names, log_keys)])
        )
    others = [row for row in trials if row.val_loss is None]
    text = with_sorting("The best come first. A number opens that trial's report, or its config.")
    sections.append(Section("Trials", text, tables=[_trial_table([*done, *others], names, folder)]))
    write_page(folder / REPORT_FILE, f"Search {name}", sections)
    if done:
        print_table(_transposed(_trial_table(done[:_PRINTED_TRIALS], names)))
    print(f"{summary}.\nReport: {folder / REPORT_FILE}")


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
            [row.candidate, str(row.fold), _run_link(folder, row.run), *map(_cell, values(row))]
            for row in itertools.chain(*candidates)
        ],
    )
    text = "Mean and SD over the folds. Settings are ranked by validation loss alone."
    sections = [Section("Result", text, tables=[means]), Section("Folds", tables=[each])]
    write_page(folder / REPORT_FILE, f"{len(candidates[0])}-fold cross-validation", sections)
    print_table(means)
    print(f"{text}\nReport: {folder / REPORT_FILE}")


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
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        fit_loss_axis(panel)
    return figure


def _importances(importances: Mapping[str, float]) -> Figure:
    figure, ((panel,),) = grid(1, 1, row_height=0.7 + 0.3 * len(importances), labels=2.4)
    bars = panel.barh(list(importances), list(importances.values()), color=COLOURS[2])
    panel.bar_label(bars, fmt="%.2f", padding=3, fontsize=8)
    panel.invert_yaxis()
    panel.set_xlabel("share of importance")
    return figure


def _slices(
    done: Sequence[TrialRow], names: Mapping[str, str], log_keys: Collection[str]
) -> Figure:
    figure, axes = panels(len(names), columns=4, row_height=2.8)
    make_room_for_tilted_labels(figure)
    for (key, name), panel in zip(names.items(), axes, strict=True):
        # A key that has left the configs since the search began is missing from later trials.
        rows = [row for row in done if key in row.params]
        values = [row.params[key] for row in rows]
        are_numbers = all(type(value) in (int, float) for value in values)
        if not are_numbers:
            choices = sorted(set(map(str, values)))
            values = [choices.index(str(value)) for value in values]
        panel.plot(values, list(map(_loss, rows)), "o", markersize=4, color=COLOURS[2])
        panel.plot(values[:1], list(map(_loss, rows[:1])), "o", markersize=6, color=COLOURS[1])
        panel.set_title(name, fontsize=9)
        if not are_numbers:
            _label_choices(panel, choices)
        elif key in log_keys and values:
            panel.set_xscale("log")
            plain_log_ticks(panel.xaxis, _MOST_TICKS)
        else:
            whole = all(type(value) is int for value in values)
            panel.xaxis.set_major_locator(
                MaxNLocator(_MOST_TICKS - 1, integer=whole, min_n_ticks=1)
            )
        fit_loss_axis(panel)
    axes[0].set_ylabel("validation loss")
    return figure


def _label_choices(panel: Axes, choices: Sequence[str]) -> None:
    labels = [
        each if len(each) <= _LONGEST_TICK else f"{each[: _LONGEST_TICK - 1]}…" for each in choices
    ]
    tilt: dict[str, Any] = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"}
    look = tilt if len(labels) * max(map(len, labels), default=0) > _LEVEL_TICKS else {}
    panel.set_xticks(range(len(labels)), labels, fontsize=7, parse_math=False, **look)
    panel.set_xlim(-0.5, len(labels) - 0.5)


def _trial_table(
    trials: Sequence[TrialRow], names: Mapping[str, str], folder: Path | None = None
) -> Table:
    """`names` head the keys' columns. With the search's `folder`, each trial links to its files."""
    rows = [
        [
            _run_link(folder, str(row.number)) if folder else str(row.number),
            row.state,
            *map(_cell, [row.val_loss, *map(row.params.get, names)]),
        ]
        for row in trials
    ]
    meanings = {name: key for key, name in names.items() if name != key}
    if any(row.state == "pruned" for row in trials):
        meanings["pruned"] = "Stopped early, because it did worse than the median trial."
    return Table(["Trial", "State", "Validation loss", *names.values()], rows, meanings=meanings)


def _run_link(folder: Path, run: str) -> str:
    """To the run's report, or else its config. Another worker's trial has neither here."""
    found = [name for name in (REPORT_FILE, "config.yaml") if (folder / run / name).is_file()]
    return link(run, f"{run}/{found[0]}") if found else run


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
