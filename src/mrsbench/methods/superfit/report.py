"""The figures by which Klein judges Superfit (sections 2.3 and 3.3)."""

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mrsbench.estimators.estimate import Z95
from mrsbench.evaluation.assessment import Assessment
from mrsbench.methods.superfit.scoring import DENOMINATOR, over_tnaa, percent_errors
from mrsbench.reports.axes import COLOURS, grid, panels
from mrsbench.reports.pages import Section, Table, number

# The signals that stand clear of their neighbours at 3 T.
_MAIN = ("tNAA", "tCr", "tCho", "Glx", "mI")
_MOST_POINTS = 1000


def superfit_sections(assessment: Assessment) -> list[Section]:
    names = assessment.truth.names
    main = [name for name in _MAIN if name in names] or list(names[: len(_MAIN)])
    sections = [
        Section(
            "Percent errors",
            "Boxes span the middle half of the spectra, and whiskers the middle 90%.",
            figures=[_errors_figure(assessment, main)],
        ),
        Section(
            "Bland-Altman plots",
            "The solid line is the mean difference, and the dashed ones are the 95% limits of "
            "agreement.",
            figures=[_bland_altman_figure(assessment)],
        ),
    ]
    numerators = [name for name in main if name != DENOMINATOR]
    if DENOMINATOR in names and numerators:
        sections.append(_ratio_section(assessment, numerators))
    return sections


def _errors_figure(assessment: Assessment, main: list[str]) -> Figure:
    names = assessment.truth.names
    errors = percent_errors(
        assessment.estimate.concentrations.value, assessment.truth.concentrations
    )
    figure, ((boxes, by_snr),) = grid(1, 2, row_height=3.2)
    columns = [column[column.isfinite()].numpy() for column in errors.T]
    boxes.boxplot(columns, tick_labels=names, whis=(5, 95), showfliers=False)
    boxes.tick_params(axis="x", rotation=90)
    boxes.set(ylabel="absolute error (%)", ylim=(0, None))
    fifths = [rows for rows in assessment.snr.argsort().tensor_split(5) if len(rows)]
    snr = [assessment.snr[rows].median() for rows in fifths]
    mape = torch.stack([errors[rows].nanmean(0) for rows in fifths])
    for name in main:
        by_snr.plot(snr, mape[:, names.index(name)], "o-", markersize=3, label=name)
    by_snr.set(xlabel="SNR", ylabel="MAPE (%)", ylim=(0, None))
    by_snr.legend(fontsize=8, frameon=False, ncols=len(main), loc="lower left")
    return figure


def _bland_altman_figure(assessment: Assessment) -> Figure:
    value, truth = assessment.estimate.concentrations.value, assessment.truth.concentrations
    names = assessment.truth.names
    figure, axes = panels(len(names), columns=5, row_height=1.9)
    for name, panel, mean, difference in zip(
        names, axes, ((value + truth) / 2).T, (value - truth).T, strict=True
    ):
        shown = mean[:_MOST_POINTS], difference[:_MOST_POINTS]
        panel.plot(*shown, ".", markersize=2, alpha=0.4, color=COLOURS[2])
        bias, reach = float(difference.mean()), Z95 * float(difference.std(correction=0))
        panel.axhline(bias, linewidth=0.8, color=COLOURS[0])
        for limit in (bias - reach, bias + reach):
            panel.axhline(limit, linewidth=0.8, linestyle="--", color=COLOURS[1])
        panel.set_title(f"{name}  {bias:z.2f} ± {reach:.2f}", fontsize=9)
        panel.yaxis.set_major_locator(MaxNLocator(4))
    figure.supxlabel("mean of prediction and truth (mM)", fontsize=10)
    figure.supylabel("prediction less truth (mM)", fontsize=10)
    return figure


def _ratio_section(assessment: Assessment, numerators: list[str]) -> Section:
    names = assessment.truth.names
    true = over_tnaa(names, assessment.truth.concentrations)
    predicted = over_tnaa(names, assessment.estimate.concentrations.value)
    figure, axes = panels(len(numerators), columns=4, row_height=2.4)
    rows = []
    for name, panel in zip(numerators, axes, strict=True):
        pair = torch.stack([true[:, names.index(name)], predicted[:, names.index(name)]])
        label, scores = f"{name}/{DENOMINATOR}", assessment.scores[name]
        panel.plot(*pair[:, :_MOST_POINTS], ".", markersize=2, alpha=0.4, color=COLOURS[2])
        panel.axline((float(pair[0].nanmedian()),) * 2, slope=1, linewidth=0.8, color=COLOURS[0])
        panel.set(xlabel="truth")
        panel.set_title(label, fontsize=10)
        errors = scores["ratio_tnaa_mape"], scores["ratio_tnaa_median_ape"]
        figures = *pair.mean(1).tolist(), float(pair.corrcoef()[0, 1])
        rows.append([label, *(number(error, 1) for error in errors), *map(number, figures)])
    axes[0].set_ylabel("prediction")
    columns = ["", "MAPE %", "Median APE %", "Mean truth", "Mean prediction", "Pearson r"]
    return Section(f"Ratios to {DENOMINATOR}", figures=[figure], tables=[Table(columns, rows)])
