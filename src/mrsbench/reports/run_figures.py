"""Figures of a model on its test set, and of its training."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrsbench.estimators.estimate import Z95
from mrsbench.evaluation.assessment import Assessment
from mrsbench.evaluation.calibration import COVERAGE, nonconformity
from mrsbench.reports.axes import COLOURS, fit_loss_axis, grid, panels, reverse_ppm

_MOST_POINTS = 500
# From so many epochs on, the later half gets a panel of its own.
_EPOCHS_FOR_DETAIL = 8


@dataclass(frozen=True)
class Losses:
    """Of each of the `epochs`, NaN where unknown. The model has the weights of `kept_epoch`."""

    epochs: Sequence[float] = ()
    training: Sequence[float] = ()
    validation: Sequence[float] = ()
    kept_epoch: float | None = None


def loss_figure(losses: Losses) -> Figure:
    count = len(losses.epochs)
    starts = {"All epochs": 0} | (
        {"The later half": count // 2} if count >= _EPOCHS_FOR_DETAIL else {}
    )
    figure, (axes,) = grid(1, len(starts), row_height=2.6)
    for (title, start), panel in zip(starts.items(), axes, strict=True):
        epochs = losses.epochs[start:]
        panel.plot(epochs, losses.training[start:], ".-", color=COLOURS[2], label="training")
        panel.plot(epochs, losses.validation[start:], ".-", color=COLOURS[1], label="validation")
        if losses.kept_epoch is not None and losses.kept_epoch in epochs:
            panel.axvline(losses.kept_epoch, linestyle=":", color=COLOURS[0], label="saved weights")
        panel.set(xlabel="epoch", ylabel="loss")
        panel.set_title(title, fontsize=10)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        fit_loss_axis(panel)
    axes[0].legend(fontsize=8, frameon=False)
    return figure


def example_figure(assessment: Assessment) -> Figure:
    rows, examples = assessment.example_rows, assessment.examples
    figure, axes = grid(len(rows), len(examples), row_height=1.8, share_x=True)
    for row, (title, curves) in zip(axes, rows.items(), strict=True):
        for column, panel in enumerate(row):
            for label, curve in curves.items():
                panel.plot(assessment.ppm, curve[column], linewidth=0.7, label=label)
        row[0].set_ylabel(title)
        if len(curves) > 1:
            row[0].legend(fontsize=7, frameon=False, loc="upper right")
    for top, bottom, snr, width_hz in zip(
        axes[0], axes[-1], examples.snr, examples.linewidth_hz, strict=True
    ):
        top.set_title(f"SNR {snr:.0f}, linewidth {width_hz:.1f} Hz", fontsize=10)
        bottom.set_xlabel("ppm")
        reverse_ppm(bottom, assessment.ppm)
    return figure


def agreement_figure(assessment: Assessment) -> Figure:
    names = assessment.truth.names
    figure, axes = panels(len(names), columns=7, row_height=1.6)
    for index, (name, panel) in enumerate(zip(names, axes, strict=True)):
        truth = assessment.truth.concentrations[:_MOST_POINTS, index]
        value = assessment.estimate.concentrations.value[:_MOST_POINTS, index]
        panel.plot(truth, value, ".", markersize=2, alpha=0.5, color=COLOURS[2])
        ends = [float(truth.min()), float(truth.max())]
        panel.plot(ends, ends, linewidth=0.8)
        mark = " *" if name in assessment.prior_driven else ""
        panel.set_title(f"{name}{mark}  R² {assessment.scores[name]['r2']:z.2f}", fontsize=9)
        panel.xaxis.set_major_locator(MaxNLocator(3))
        panel.yaxis.set_major_locator(MaxNLocator(3))
    figure.supxlabel("truth (mM)", fontsize=10)
    figure.supylabel("prediction (mM)", fontsize=10)
    return figure


def calibration_figure(assessment: Assessment) -> Figure:
    figure, ((curve, by_snr),) = grid(1, 2, row_height=3.2)
    interval, truth = assessment.estimate.concentrations, assessment.truth.concentrations
    levels = torch.linspace(0.02, 0.99, 40)
    factors = torch.special.ndtri((1 + levels) / 2) / Z95
    covered = (nonconformity(interval, truth)[..., None] <= factors).float().mean(0)
    curve.plot(levels, covered.T, color=COLOURS[2], alpha=0.3, linewidth=0.8)
    curve.plot([0, 1], [0, 1], "--", linewidth=0.8)
    curve.set(xlabel="nominal coverage", ylabel="observed coverage")
    curve.set_title("Each metabolite, reading its interval as Gaussian", fontsize=10)

    inside = interval.covers(truth).float().mean(1)
    fifths = [rows for rows in assessment.snr.argsort().tensor_split(5) if len(rows)]
    snr = [assessment.snr[rows].median() for rows in fifths]
    by_snr.plot(snr, [inside[rows].mean() for rows in fifths], "o-", color=COLOURS[2])
    by_snr.axhline(COVERAGE, linestyle="--", linewidth=0.8, color=COLOURS[0])
    by_snr.set(xlabel="SNR", ylabel="coverage of the 95% intervals")
    by_snr.set_ylim(min(0.8, by_snr.get_ylim()[0]), 1)
    by_snr.set_title("All metabolites, by fifth of SNR", fontsize=10)
    return figure
