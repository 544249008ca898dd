"""The report's section on a model that predicts the size of its own errors."""

from collections.abc import Sequence

from torch import Tensor

from mrsbench.methods.lee.predicted_errors import BINS, binned, error_scores, finite_pairs
from mrsbench.reports.axes import COLOURS, panels
from mrsbench.reports.pages import Section

_MOST_POINTS = 1000
_DRAWN = ("NAA", "Glu", "mI", "GABA")


def drawn_names(names: Sequence[str]) -> Sequence[str]:
    """The few of `names` that a report has room for."""
    return [name for name in _DRAWN if name in names] or names[: len(_DRAWN)]


def predicted_error_section(
    names: Sequence[str], predicted: Tensor, actual: Tensor, quantity: str
) -> Section:
    """`predicted` and `actual` [spectrum, name] are the percent errors of `quantity`."""
    scores = error_scores(predicted, actual)
    figure, axes = panels(len(names), columns=4, row_height=2.4)
    for column, (name, panel) in enumerate(zip(names, axes, strict=True)):
        pairs = finite_pairs(predicted[:, column], actual[:, column])
        panel.plot(*pairs[:, :_MOST_POINTS], ".", markersize=2, alpha=0.5, color=COLOURS[2])
        panel.plot(*binned(pairs), ".-", markersize=4, linewidth=0.8, color=COLOURS[1])
        panel.axline((0, 0), slope=1, linewidth=0.8, color=COLOURS[0])
        included, r, by_bin = (float(score[column]) for score in scores.values())
        title = f"{name}: {included:.0%} included\nr {r:z.2f}, binned {by_bin:z.2f}"
        panel.set_title(title, fontsize=9)
        panel.set_xlabel("predicted error (%)")
    axes[0].set_ylabel("true error (%)")
    text = (
        f"Each small point is one test spectrum's {quantity}. Below the diagonal, the predicted "
        "error includes the true one. It is a bound, so even a perfect one correlates only in "
        f"part. The joined points are the means of {BINS} bins of equal size."
    )
    return Section("Predicted errors", text, figures=[figure])
