"""Planning a study: which scans there are, and what goes with each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from mrsbench.errors import InputError, option
from mrsbench.io.matching import RowKey, bids_subject, match_rows, named_file, of_other_owners, some
from mrsbench.io.names import bids_entities
from mrsbench.io.scans.discovery import LeftOut, find_scans, identity, stored_bytes
from mrsbench.io.subject_table import SubjectRow, read_subject_table
from mrsbench.parallel.workers import Progress, own_threads, spread
from mrsbench.quantification.options import Options
from mrsbench.quantification.scan.opening import InStudy
from mrsbench.quantification.study.pairing import (
    Size,
    Survey,
    edited_exports,
    pair,
    same_session,
    split_waters,
    survey,
    water_differences,
)
from mrsbench.quantification.study.selection import Criteria, Selection, select

_MOST_NAMED = 5
_FILES = ("water", "mask", "anatomy")
# Reading a vendor's file takes up to so many times its size in memory.
_MEMORY_OVER_FILE = 6


@dataclass(frozen=True, eq=False)
class Job:
    """One scan to quantify. `water_rule` tells how its water was found, if it has one."""

    path: Path
    options: Options
    water_rule: str | None = None
    study: InStudy = field(default_factory=InStudy)
    size: Size = field(default_factory=Size, repr=False)

    @property
    def water(self) -> Path | None:
        return self.options.water if isinstance(self.options.water, Path) else None


@dataclass(frozen=True)
class Plan:
    """`notes` tell what a table gave and which files were not used. One named file is no study."""

    jobs: list[Job]
    notes: list[str]
    is_study: bool
    selection: Selection


def plan_study(
    paths: Sequence[Path],
    options: Options,
    table: Path | None = None,
    progress: Progress = iter,
    cores: int = 1,
    criteria: Criteria | None = None,
) -> Plan:
    """Find the scans in `paths`, and give each its water, tissue and mask.

    Args:
        paths: Scans, and folders whose trees are searched.
        options: What holds for all scans. Its water wins over one that is found.
        table: A table of subjects, which wins over `options`.
        progress: Wraps the files while they are read.
        cores: How many may read at once.
        criteria: For the study's statistics.
    """
    left_out, given = LeftOut(), options.water if isinstance(options.water, Path) else None
    found = find_scans(paths, given, left_out)
    named = {identity(path) for path in paths}
    left_out.nested[:] = [folder for folder in left_out.nested if identity(folder) not in named]
    notes = _notes_on(left_out)
    rows = [] if table is None else read_subject_table(table, notes)
    waters = (named_file(row.cells["water"], row.folder) for row in rows if "water" in row.cells)
    listed = {identity(file) for file in (*waters, options.edit_on) if file}
    found = [path for path in found if identity(path) not in listed] or found
    jobs = [Job(path, options, option("water") if options.water else None) for path in found]
    spare: list[Path] = []
    files = _surveyed(found, options, progress, cores) if len(found) > 1 else []
    if files:
        jobs, files = _with_on_files(jobs, files, notes)
        jobs, spare = _paired(jobs, files, paths, notes)
    if options.edit_on and len(jobs) > 1:
        raise InputError(
            f"{option('edit_on')} is for one scan; in a study, name each pair's files alike but "
            "for `on` and `off`"
        )
    sizes = {file.path: file.size for file in files}
    row_of = {} if table is None else _rows_of(jobs, rows, table, notes)
    if shared := _of_namesakes(row_of):
        notes.append(
            f"Rows of {table} that serve scans in several folders, which count as other people's "
            f"unless a column file names them: {some(shared)}."
        )
    with_tissue = any("gm" in row.cells for row in rows)
    jobs = [_with_row(job, row_of.get(job.path), with_tissue) for job in jobs]
    jobs = _with_doubts(_with_shared_water(jobs), options, row_of)
    jobs = [replace(job, size=sizes.get(job.path, job.size)) for job in jobs]
    used = {water for job in jobs for water in (job.water, job.study.eddy_water)}
    if spare := [path for path in spare if path not in used]:
        notes.append(f"Water scans that were not used: {some(spare)}.")
    subjects = {bids_entities(job.path).get("sub") for job in jobs}
    if options.scaling.tissue_images and len(subjects - {None}) > 1:
        raise InputError(
            f"tissue images are of one subject; give each one's in a table ({option('subjects')})"
        )
    is_study = len(jobs) > 1 or jobs[0].path not in paths
    for index, job in enumerate(jobs):
        if is_study and job.options.water is None:
            # Any water that it brings along is our choice too, and must not cost it its ratios.
            jobs[index] = replace(job, study=replace(job.study, found_water=True))
    columns = {path: row.others for path, row in row_of.items()}
    keys = {path: row.key for path, row in row_of.items()}
    selection = select(criteria or Criteria(), [job.path for job in jobs], columns, keys)
    if alike := selection.lookalike_groups():
        notes.append(
            f"These groups differ only in letter case, and are kept apart: {some(alike)}. If they "
            f"are one, spell them alike in {table}."
        )
    return Plan(jobs, notes, is_study, selection)


def _notes_on(left_out: LeftOut) -> list[str]:
    told = {
        "The scans in {} were passed over, as the folder above holds scans itself. To use them, "
        "name their folders too.": left_out.nested,
        "{} were passed over, as they hold copies of the scans.": left_out.copies,
    }
    notes = [text.format(some(folders)) for text, folders in told.items() if folders]
    return notes + [f"{path} cannot be read, and was passed over." for path in left_out.unreadable]


def _surveyed(paths: list[Path], options: Options, progress: Progress, cores: int) -> list[Survey]:
    read = partial(survey, given=options.header)
    needed_bytes = _MEMORY_OVER_FILE * max(map(stored_bytes, paths))
    with own_threads(cores), spread(read, paths, cores, needed_bytes) as files:
        return [file for _, file in zip(progress(paths), files, strict=True)]


def _with_on_files(
    jobs: list[Job], files: Sequence[Survey], notes: list[str]
) -> tuple[list[Job], list[Survey]]:
    """With each edited scan that was exported as several files made one job, that of its OFF."""
    exports = {} if jobs[0].options.edit_on else edited_exports(files)
    if joined := [path for own in exports.values() for path in own.values()]:
        notes.append(f"These belong to the OFF file of their name, and get no row: {some(joined)}.")
    if cancelled := [path for path in water_differences(files) if path not in joined]:
        notes.append(f"These are differences of water scans, and get no row: {some(cancelled)}.")
    joined += cancelled if len(cancelled) < len(jobs) else []

    def with_on(job: Job) -> Job:
        own = exports.get(job.path)
        return replace(job, options=replace(job.options, edit_on=own["on"])) if own else job

    jobs = [with_on(job) for job in jobs if job.path not in joined]
    return jobs, [file for file in files if file.path not in joined]


def _paired(
    jobs: list[Job], files: Sequence[Survey], named: Sequence[Path], notes: list[str]
) -> tuple[list[Job], list[Path]]:
    """The jobs of the metabolite scans, each with its water, and the water scans."""
    options = jobs[0].options
    scans, waters = split_waters(files)
    remarks: list[str] = []
    pairs = {} if options.water else pair(scans, waters, remarks)
    notes += remarks[:_MOST_NAMED]
    if more := len(remarks[_MOST_NAMED:]):
        notes.append(f"So were {more} more.")
    # A water scan that was named and serves no scan is refused in its turn, with the reason.
    serving = {water for each in pairs.values() for water in (each.water, each.eddy_water)}
    kept = {scan.path for scan in scans} | {path for path in named if path not in serving}
    own = {scan.path for scan in scans if scan.has_water and not options.water}

    def with_water(job: Job) -> Job:
        if found := pairs.get(job.path):
            doubts = (found.doubt,) if found.doubt else ()
            study = InStudy(found_water=True, eddy_water=found.eddy_water, doubts=doubts)
            return Job(job.path, replace(job.options, water=found.water), found.rule, study)
        return replace(job, water_rule="its own") if job.path in own else job

    paired = [with_water(job) for job in jobs if job.path in kept]
    return paired or jobs, [water.path for water in waters if water.path not in kept]


def _rows_of(
    jobs: list[Job], rows: Sequence[SubjectRow], table: Path, notes: list[str]
) -> dict[Path, SubjectRow]:
    by_key = {row.key: row for row in rows}
    key_of = match_rows(list(by_key), [job.path for job in jobs], table, notes)
    if rows and not key_of:
        raise InputError(
            f"{rows[0].key.where}: {rows[0].key} is not among the scans that were given, such as "
            f"{jobs[0].path}, and nor is any other row; spell them as in the scans' paths"
        )
    return {path: by_key[key] for path, key in key_of.items()}


def _of_namesakes(row_of: dict[Path, SubjectRow]) -> list[RowKey]:
    """The rows that serve one BIDS label in several data sets."""
    people = defaultdict(set)
    for path, row in row_of.items():
        people[row.key].add(bids_subject(path))
    return [key for key, own in people.items() if len(own - {None}) > 1]


def _with_row(job: Job, row: SubjectRow | None, others_have_tissue: bool) -> Job:
    options = job.options
    if row is not None:
        files: dict[str, Any] = {name: row.file(name) or getattr(options, name) for name in _FILES}
        tissue = row.tissue()
        try:
            scaling = replace(options.scaling, tissue=tissue or options.scaling.tissue)
        except InputError as error:
            raise InputError(f"{row.key.where}: {error}") from None
        options = replace(options, **files, scaling=scaling)
        if "water" in row.cells:
            job = Job(job.path, options, "table")
    lacks_tissue = others_have_tissue and options.scaling.tissue is None
    return replace(job, options=options, study=replace(job.study, lacks_tissue=lacks_tissue))


def _with_shared_water(jobs: list[Job]) -> list[Job]:
    users = defaultdict(list)
    for job in jobs:
        if job.water:
            users[identity(job.water)].append(job.path)
    shared = {path for paths in users.values() if not same_session(paths) for path in paths}
    return [replace(job, study=replace(job.study, shares_water=job.path in shared)) for job in jobs]


def _with_doubts(jobs: list[Job], given: Options, row_of: dict[Path, SubjectRow]) -> list[Job]:
    """A user's own choice of water, tissue images, mask or row is followed, but may be a slip."""
    users, shared_rows = defaultdict(list), _of_namesakes(row_of)
    for job in jobs:
        users[job.options.scaling.tissue_images].append(job.path)

    def is_one_examination(images: tuple[Path, ...], paths: list[Path]) -> bool:
        # Names alone do not tell a folder of voxels from one of subjects, but a table does.
        by_table = images != given.scaling.tissue_images
        return same_session(paths) or (
            by_table
            and not any(p.parent != paths[0].parent or of_other_owners(p, paths[0]) for p in paths)
        )

    shared = {i for i, paths in users.items() if i and not is_one_examination(i, paths)}

    def with_doubts(job: Job) -> Job:
        images = job.options.scaling.tissue_images
        files = filter(None, (job.water, *images, job.options.mask, job.options.anatomy))
        doubts = [
            f"{file} is named after another subject or session."
            for file in files
            if of_other_owners(job.path, file)
        ]
        row = row_of.get(job.path)
        if row and row.key in shared_rows and row.cells.keys() & {"gm", *_FILES}:
            doubts.append(
                "Its row of the table also serves that subject's label in another folder, which "
                "may be another person's; give each scan a row, with a column file."
            )
        if images in shared:
            doubts.append("Its tissue images also serve scans that may be of another session.")
        return replace(job, study=replace(job.study, doubts=(*job.study.doubts, *doubts)))

    return [with_doubts(job) for job in jobs]
