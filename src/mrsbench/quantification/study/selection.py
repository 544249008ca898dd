"""Which scans of a study count in its statistics, and in which group. All stay in its tables."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mrsbench.errors import InputError, option
from mrsbench.io.matching import RowKey, bids_subject, match_rows
from mrsbench.io.names import bids_entities, shared_depth
from mrsbench.quantification.quality import FLAGS
from mrsbench.quantification.result import Result

# Without a choice, the first of these that the table of subjects has.
_USUAL_GROUPS = ("group", "site")
# What can group the scans without a table.
_VENDOR, _FOLDER, _SESSION = _PROPERTIES = "vendor", "folder", "session"
_NO_GROUP = "no group"


@dataclass(frozen=True)
class Criteria:
    """Each is the flag of `mrsbench quantify`, and the argument of `quantify_study`, of its name.

    Attributes:
        group: A column of the table of subjects, or `vendor`, `folder` or `session`.
        min_snr, max_linewidth_hz: A scan beyond one is left out, by its median if it has several.
        exclude: Subjects, files and flags whose scans are left out.
    """

    group: str | None = None
    min_snr: float | None = None
    max_linewidth_hz: float | None = None
    exclude: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in "min_snr", "max_linewidth_hz":
            limit = getattr(self, name)
            if limit is not None and not (isinstance(limit, int | float) and 0 < limit < math.inf):
                raise InputError(f"{option(name)} is a positive number, and not {limit!r}")
        given = [self.exclude] if isinstance(self.exclude, str | Path) else self.exclude
        object.__setattr__(self, "exclude", tuple(map(str, given)))


@dataclass(frozen=True)
class Selection:
    """The criteria, with what is known of a study's scans before they are quantified.

    Attributes:
        columns: For each scan, its cells in the further columns of the table of subjects.
        rows: What the table's row for each scan is for, such as its subject and session.
        listed: The scans that `exclude` names.
        group: The column or property that groups the scans, if any does.
        folders: For each scan, the first of its folders that not all scans share.
    """

    criteria: Criteria = field(default_factory=Criteria)
    columns: dict[Path, dict[str, str]] = field(default_factory=dict)
    rows: dict[Path, RowKey] = field(default_factory=dict)
    listed: frozenset[Path] = frozenset()
    group: str | None = None
    folders: dict[Path, str] = field(default_factory=dict)

    @property
    def titles(self) -> list[str]:
        return list(dict.fromkeys(title for own in self.columns.values() for title in own))

    @property
    def own_group_column(self) -> str | None:
        """The property that groups the scans, if no other column of wide.csv tells it."""
        return self.group if self.group in {_VENDOR, _FOLDER} - set(self.titles) else None

    def lookalike_groups(self) -> list[str]:
        """Those that differ only in letter case. They stay apart, as genotypes such as Aa must."""
        names = {name for own in self.columns.values() if (name := own.get(str(self.group)))}
        counts = Counter(name.casefold() for name in names)
        return [name for name in sorted(names) if counts[name.casefold()] > 1]

    def group_of(self, result: Result) -> str:
        if self.group in self.titles:
            return self.columns.get(result.file, {}).get(str(self.group), _NO_GROUP)
        if self.group == _VENDOR:
            return result.methods["Manufacturer"]
        if self.group == _SESSION:
            return self.labels_of(result.file)[1] or _NO_GROUP
        return self.folders[result.file] if self.group == _FOLDER else "all"

    def labels_of(self, file: Path) -> tuple[str | None, str | None]:
        """A scan's subject and session, by its BIDS name or else by the table."""
        entities, row = bids_entities(file), self.rows.get(file, RowKey(""))
        return entities.get("sub") or row.subject, entities.get("ses") or row.session

    def subject_of(self, file: Path) -> Hashable:
        """Equal for the scans of one subject. A row that names the file knows best whose it is."""
        row = self.rows.get(file, RowKey(""))
        return (row.file and row.subject) or bids_subject(file) or row.subject or file

    def why_excluded(self, result: Result) -> list[str]:
        """The reasons to leave a scan out of the statistics. A flag counts where most have it."""
        criteria, quality = self.criteria, result.quality
        snr, width_hz = float(quality.snr.nanmedian()), float(quality.linewidth_hz.nanmedian())
        reasons = ["listed"] * (result.file in self.listed)
        if criteria.min_snr and not snr >= criteria.min_snr:
            reasons.append(f"SNR under {criteria.min_snr:g}")
        if criteria.max_linewidth_hz and not width_hz <= criteria.max_linewidth_hz:
            reasons.append(f"lines over {criteria.max_linewidth_hz:g} Hz")
        rows = quality.is_brain if quality.is_brain.any() else ~quality.is_brain
        raised = (name for name in criteria.exclude if name in quality.flags)
        return reasons + [name for name in raised if quality.flags[name][rows].float().mean() > 0.5]


def select(
    criteria: Criteria,
    scans: Sequence[Path],
    columns: dict[Path, dict[str, str]],
    rows: dict[Path, RowKey],
) -> Selection:
    """Check the criteria against the `scans` and their rows in the table of subjects."""
    titles = {title.casefold(): title for own in columns.values() for title in own}
    group = next((titles[each] for each in _USUAL_GROUPS if each in titles), None)
    if criteria.group is not None:
        wanted = str(criteria.group).casefold()
        group = titles.get(wanted, wanted)
        if wanted not in (*titles, *_PROPERTIES):
            raise InputError(
                f"nothing named {criteria.group} groups the scans; give {option('group')} one of "
                f"{', '.join([*titles.values(), *_PROPERTIES])}"
            )
    names = (name for name in criteria.exclude if name not in FLAGS)
    listed = frozenset(scan for name in names for scan in _named(name, scans, rows))
    depth = shared_depth([scan.absolute() for scan in scans])
    folders = {scan: scan.absolute().parent.parts[: depth + 1][-1] for scan in scans}
    return Selection(criteria, columns, rows, listed, group, folders)


def _named(name: str, scans: Sequence[Path], rows: dict[Path, RowKey]) -> list[Path]:
    """The scans of a subject or a file. The table knows best whose a file is, whatever its name."""
    subjects = {scan: row.subject.casefold() for scan, row in rows.items() if row.subject}
    if found := [scan for scan, subject in subjects.items() if subject == name.casefold()]:
        return found
    readings = RowKey(option("exclude"), subject=name), RowKey(option("exclude"), file=name)
    for key in readings[Path(name).exists() :]:
        if found := list(match_rows([key], scans, Path("here"), [])):
            return found
    raise InputError(f"{option('exclude')} names {name}, which is no flag, subject or scan")
