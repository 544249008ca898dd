"""A study's main metabolites by group: each scan as a point, and the groups' differences."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from mrsbench.drawing import DARK, PALETTE, Chart, Plot, Series
from mrsbench.reports.cohort_figures import Measure
from mrsbench.reports.pages import Table, number

# The points of a group are spread over this share of its place.
_SPREAD = 0.5
_MOST_IN_PAIRS = 4
_LETTERS_A_PANEL = 30


class Groups:
    """The group and the subject of each scan. A subject's scans within a group count as one."""

    def __init__(self, groups: Sequence[str], subjects: Sequence[Hashable]) -> None:
        self.names = sorted(set(groups))
        self._scans = {name: defaultdict[Hashable, list[int]](list) for name in self.names}
        for scan, (group, subject) in enumerate(zip(groups, subjects, strict=True)):
            self._scans[group][subject].append(scan)

    def colour(self, name: str) -> str:
        return PALETTE[(self.names.index(name) + 1) % len(PALETTE)]

    def by_subject(self, measure: Measure, name: str) -> dict[Hashable, float]:
        """The mean of each of a group's subjects that has a number."""
        own = {subject: measure.values[scans] for subject, scans in self._scans[name].items()}
        return {
            s: float(np.nanmean(values)) for s, values in own.items() if np.isfinite(values).any()
        }

    def pairs(self) -> list[tuple[str, str]]:
        """Every two groups, or if there are many, each with the first."""
        firsts = self.names if len(self.names) <= _MOST_IN_PAIRS else self.names[:1]
        return [(a, b) for place, a in enumerate(firsts) for b in self.names[place + 1 :]]


def group_drawing(measures: Sequence[Measure], groups: Groups) -> Chart:
    """A panel a measure, with a point a subject and each group's mean and its 95% interval."""
    panels = []
    for measure in measures:
        marks = []
        for place, name in enumerate(groups.names):
            values = np.array(list(groups.by_subject(measure, name).values()))
            # The golden ratio spreads any number of points evenly, and always in the same way.
            beside = _SPREAD * ((np.arange(len(values)) * 0.618) % 1 - 0.5)
            marks.append(Series("", place + beside, values, "dots", groups.colour(name), 0.9, 0.7))
            if len(values):
                mean, half = values.mean(), _half_interval([values])
                marks.append(Series("", [place - 0.3, place + 0.3], [mean] * 2, "curve", DARK, 2))
                marks.append(Series("", [place] * 2, [mean - half, mean + half], "curve", DARK, 2))
        limits = -0.6, len(groups.names) - 0.4
        panels.append(Plot(measure.title, "", "", marks, x_limits=limits, x_names=groups.names))
    width = len(groups.names) * (max(map(len, groups.names)) + 1)
    columns = min(len(panels), max(5 * _LETTERS_A_PANEL // max(width, 1), 1))
    return Chart("By group", "", panels, max(columns, 1), row_height=280)


def group_table(measures: Sequence[Measure], groups: Groups, title: str) -> Table:
    def cell(measure: Measure, name: str) -> str:
        values = np.array(list(groups.by_subject(measure, name).values()))
        if len(values) < 2:
            return number(float(values[0]), measure.digits) if len(values) else ""
        return " ± ".join(number(v, measure.digits) for v in (values.mean(), values.std(ddof=1)))

    rows = [
        [name, str(max(len(groups.by_subject(m, name)) for m in measures))]
        + [cell(measure, name) for measure in measures]
        for name in groups.names
    ]
    return Table([f"{title}: mean ± SD", "Subjects", *(m.title for m in measures)], rows)


def difference_table(measures: Sequence[Measure], groups: Groups) -> Table:
    def cell(measure: Measure, first: str, second: str) -> str:
        mean, half = difference(*(groups.by_subject(measure, name) for name in (first, second)))
        value, low, high = (
            number(mean + s * half if s else mean, measure.digits) for s in (0, -1, 1)
        )
        return f"{value} ({low} to {high})" if low else value

    def title(first: str, second: str) -> str:
        both = ((groups.by_subject(m, first), groups.by_subject(m, second)) for m in measures)
        paired = [a.keys() == b.keys() for a, b in both]
        how = ", paired" if all(paired) else ", partly paired" if any(paired) else ""
        return f"{second} minus {first}{how}"

    rows = [[title(a, b), *(cell(m, a, b) for m in measures)] for a, b in groups.pairs()]
    meaning = (
        "The difference of the means with its 95% interval: Welch's, or the paired one if both "
        "groups hold the same subjects. None is corrected for multiple comparisons."
    )
    titles = ["Difference", *(measure.title for measure in measures)]
    return Table(titles, rows, meanings={"Difference": meaning})


def difference(first: dict[Hashable, float], second: dict[Hashable, float]) -> tuple[float, float]:
    """The mean of `second` less that of `first`, both by subject, and half its 95% interval."""
    if not (first and second):
        return math.nan, math.nan
    if first.keys() == second.keys():
        changes = np.array([second[subject] - first[subject] for subject in first])
        return float(changes.mean()), _half_interval([changes])
    before, after = (np.array(list(each.values())) for each in (first, second))
    return float(after.mean() - before.mean()), _half_interval([before, after])


def _half_interval(samples: Sequence[np.ndarray]) -> float:
    """Of a mean, or of a difference of means (Welch, Biometrika 1947;34:28).

    With v = s^2 / n for each sample, that is t * sqrt(sum(v)), where Student's t has
    sum(v)^2 / sum(v^2 / (n - 1)) degrees of freedom.
    """
    from scipy.special import stdtrit

    counts = np.array([len(each) for each in samples])
    if counts.min() < 2:
        return math.nan
    v = np.array([each.var(ddof=1) for each in samples]) / counts
    if not v.any():
        return 0.0
    return float(stdtrit(v.sum() ** 2 / (v**2 / (counts - 1)).sum(), 0.975) * np.sqrt(v.sum()))
