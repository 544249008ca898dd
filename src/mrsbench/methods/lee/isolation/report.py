"""The report's section on a model that predicts the size of its own errors."""

from collections.abc import Sequence

from mrsbench.evaluation.assessment import Assessment
from mrsbench.reports.axes import COLOURS, panels
from mrsbench.reports.pages import Section

_MOST_POINTS = 1000


def predicted_error_section(assessment: Assessment, names: Sequence[str]) -> Section:
    """For the ratios of `names` to tCr. The estimate has the detail `predicted_error`."""
    estimate, truth = assessment.estimate.select(names), assessment.truth.select(names)
    actual = 100 * (estimate.ratios.value / truth.ratios - 1).abs()[:_MOST_POINTS]
    predicted = estimate.details["predicted_error"][:_MOST_POINTS]
    figure, axes = panels(len(names), columns=4, row_height=2.4)
    for name, panel, x, y in zip(names, axes, predicted.T, actual.T, strict=True):
        panel.plot(x, y, ".", markersize=2, alpha=0.5, color=COLOURS[2])
        panel.axline((0, 0), slope=1, linewidth=0.8, color=COLOURS[0])
        scores = assessment.scores[name]
        included, r = scores["error_included"], scores["error_correlation"]
        panel.set_title(f"{name}: {included:.0%} included, r {r:z.2f}", fontsize=9)
        panel.set_xlabel("predicted error (%)")
    axes[0].set_ylabel("true error (%)")
    text = (
        "Each point is one test spectrum's ratio to tCr. Below the line, the predicted error "
        "includes the true one. It is a bound, so even a perfect one correlates only in part."
    )
    return Section("Predicted errors", text, figures=[figure])
