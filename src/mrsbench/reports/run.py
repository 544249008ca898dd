"""What a training run or an evaluation leaves: a table, metrics.json and report.html."""

import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mrsbench.estimators.base import PRIOR_DRIVEN_SLOPE
from mrsbench.evaluation.assessment import Assessment
from mrsbench.evaluation.metrics import Scores
from mrsbench.io.tables import write_json
from mrsbench.reports.pages import Section, Table, number, write_page
from mrsbench.reports.run_figures import agreement_figure, calibration_figure, example_figure
from mrsbench.reports.terminal import print_table

METRICS_FILE = "metrics.json"

# Key: heading, factor and decimals. A method's own details follow under their own names.
_COLUMNS = {
    "mape": ("MAPE %", 1, 1),
    "blind_mape": ("Blind MAPE %", 1, 1),
    "rmse": ("RMSE mM", 1, 2),
    "blind_rmse": ("Blind RMSE mM", 1, 2),
    "r2": ("R²", 1, 2),
    "slope": ("Slope", 1, 2),
    "intercept": ("Intercept mM", 1, 2),
    "coverage95": ("Covered %", 100, 1),
    "ratio_mape": ("Ratio MAPE %", 1, 1),
    "ratio_coverage95": ("Ratio covered %", 100, 1),
    "median_ape": ("Median APE %", 1, 1),
    "ratio_tnaa_mape": ("MAPE % to tNAA", 1, 1),
    "ratio_tnaa_median_ape": ("Median APE % to tNAA", 1, 1),
    "predicted_error": ("Predicted error %", 1, 1),
    "error_included": ("Error included %", 100, 1),
    "error_correlation": ("Error correlation", 1, 2),
    "binned_error_correlation": ("Binned error correlation", 1, 2),
    "absolute_mode_mape": ("MAPE % in absolute mode", 1, 1),
}
_LEADING = ["mape", "blind_mape", "rmse", "r2", "slope", "coverage95"]
# A percent error means little where concentrations reach zero, which even the blind guess shows.
_LEADING_NEAR_ZERO = ["slope", "intercept", "r2", "rmse", "blind_rmse", "coverage95"]
_MEANINGLESS_MAPE = 100
_WORSE_THAN_BLIND = (
    "WARNING: this model does worse on these spectra than the blind guess, which ignores them. "
    "Do not use it for such data. It may need longer training, or another learning rate."
)


@dataclass(frozen=True)
class Outcome:
    """The content of metrics.json, and the report's figures by name."""

    metrics: Mapping[str, Any]
    figures: Mapping[str, Figure]


def publish(
    folder: Path, title: str, assessment: Assessment, config: str, extra: Sequence[Section] = ()
) -> Outcome:
    """Write the metrics and the report, with any `extra` sections, and print the closing table."""
    figures = {
        "examples": example_figure(assessment),
        "agreement": agreement_figure(assessment),
        "calibration": calibration_figure(assessment),
    }
    scores, scalars = assessment.scores, assessment.scalars
    leading, summary = _headline(assessment)
    warnings = [_WORSE_THAN_BLIND] * _is_worse_than_blind(assessment)
    keys = list(next(iter(scores.values())))
    if leading is _LEADING_NEAR_ZERO:
        keys = list(dict.fromkeys([*leading, *keys]))
    overall = Table(["Figure", "Value"], [[key, f"{value:.5g}"] for key, value in scalars.items()])
    sections = [
        Section(
            "Errors",
            f"{summary} The blind guess is the prior mean and ignores the spectrum. A slope well "
            "below 1 means that predictions drift towards that mean. Ratios are to tCr. The "
            "normalised RMSE is the RMSE over the SD of the truth.",
            warnings,
            tables=[score_table(scores, keys, assessment.prior_driven), overall],
        ),
        Section("Example spectra", figures=[figures["examples"]]),
        Section("Prediction against truth", figures=[figures["agreement"]]),
        Section("Calibration", figures=[figures["calibration"]]),
        *extra,
        Section("Configuration", preformatted=config),
    ]
    write_json(folder / METRICS_FILE, assessment.metrics())
    write_page(folder / "report.html", title, sections)
    print_table(score_table(scores, leading, assessment.prior_driven))
    print(f"{summary}\nReport: {folder / 'report.html'}")
    sys.stderr.writelines(f"{warning}\n" for warning in warnings)
    figures |= {section.title: figure for section in extra for figure in section.figures}
    return Outcome(assessment.metrics(), figures)


def _is_worse_than_blind(assessment: Assessment) -> bool:
    """By the figure that the headline gives."""
    scalars = assessment.scalars
    if scalars["mean_blind_mape"] > _MEANINGLESS_MAPE:
        return bool(scalars["mean_normalised_rmse"] > 1)
    return bool(scalars["mean_mape"] > scalars["mean_blind_mape"])


def _headline(assessment: Assessment) -> tuple[list[str], str]:
    """The columns to show first, and the result in a sentence or two."""
    scalars = assessment.scalars
    if scalars["mean_blind_mape"] > _MEANINGLESS_MAPE:
        leading = _LEADING_NEAR_ZERO
        figure, blind = f"normalised RMSE {scalars['mean_normalised_rmse']:.3f}", "1"
    else:
        leading = _LEADING
        figure, blind = f"MAPE {scalars['mean_mape']:.1f}%", f"{scalars['mean_blind_mape']:.1f}%"
    summary = (
        f"Mean {figure} on {scalars['spectra']} test spectra, against {blind} for the blind guess."
    )
    if assessment.prior_driven:
        summary += (
            " Values marked * come mostly from the prior: their slope on the calibration set is "
            f"below {PRIOR_DRIVEN_SLOPE}."
        )
    return leading, summary


def score_table(scores: Scores, keys: list[str], marked: Collection[str] = ()) -> Table:
    styles = {key: _COLUMNS.get(key, (key.replace("_", " ").capitalize(), 1, 1)) for key in keys}
    rows = [
        [
            f"{name}*" if name in marked else name,
            *(number(row[key] * factor, digits) for key, (_, factor, digits) in styles.items()),
        ]
        for name, row in scores.items()
    ]
    return Table(["", *(heading for heading, _, _ in styles.values())], rows)
