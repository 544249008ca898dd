"""Finding the water scans among a study's files, and the scan that each belongs to.

A wrong pair gives wrong mmol/L, so a scan whose water is in doubt gets none.
"""

import re
import traceback
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher
from pathlib import Path

import numpy as np

from mrsbench.errors import InputError
from mrsbench.io.matching import of_other_owners
from mrsbench.io.names import bids_entities, extends, names_water, pairing_key, stem, water_use
from mrsbench.io.scan import Header, acquisition_of
from mrsbench.io.scans import companion_water, read_scan
from mrsbench.io.scans.discovery import identity
from mrsbench.io.sidecar import own_sidecar, reference_signals
from mrsbench.preprocessing.water_reference import water_dominance
from mrsbench.quantification.scan.geometry import same_voxel
from mrsbench.quantification.scan.water import DOMINANCE_BY_HEADER, DOMINANCE_BY_NAME, is_water
from mrsbench.simulation.basis_cache import at_nominal_frequency

# A scan and its water cannot differ in these BIDS entities.
_BINDING_ENTITIES = ("sub", "ses", "voi", "nuc")
_EARLY_POINTS = slice(2, 8)
# It does not matter which of two water scans is taken while they differ by less than this share.
_SAME_STRENGTH = 0.05
# The last such word of a file's name, also in `editOFF`.
_CONDITION = re.compile(r"(.*(?:^|[^a-z]|edit))(on|off|diff)(?![a-z])(.*)", re.IGNORECASE)


@dataclass(frozen=True)
class Size:
    """How much work a file is. `grid` is equal for the scans that may share a basis."""

    spectra: int = 1
    samples: int = 0
    grid: str = ""


@dataclass(frozen=True)
class Survey:
    """What pairing needs to know of a file. One that cannot be read is judged by its name alone.

    Attributes:
        dominance: How far its water stands above its other signals.
        has_water: It brings its own water, in the same file or as an `.H2O`.
        strength: The size of its first points, over its receiver gain.
        is_edited: Its header tells of editing, and it has no axis of conditions.
    """

    path: Path
    is_water: bool
    dominance: float = 0.0
    has_water: bool = False
    format: str | None = None
    te_ms: float | None = None
    affine: np.ndarray | None = None
    size: Size = field(default_factory=Size)
    strength: float = 0.0
    is_edited: bool = False


@dataclass(frozen=True)
class Pair:
    """`rule` tells in words how `water` was found.

    Attributes:
        eddy_water: A second water scan, which was made for the eddy currents.
        doubt: Why `water` may be the wrong one, as a sentence.
    """

    water: Path
    rule: str
    eddy_water: Path | None = None
    doubt: str | None = None


def survey(path: Path, given: Header) -> Survey:
    """Read a file, to see whether it is water. `given` holds what its header may lack."""
    try:
        scan = read_scan(path)
        acquisition = acquisition_of(scan, given, need_te=False)[0]
        dominance = water_dominance(scan.fids, acquisition)
    except Exception as error:
        # A bad file is reported when its turn comes. A bug here would only change the pairs.
        if not isinstance(error, InputError):
            traceback.print_exc()
        return Survey(path, names_water(path.name))
    in_water_folder = names_water(path.parent.name) and dominance > DOMINANCE_BY_NAME
    return Survey(
        path,
        in_water_folder or is_water(path, scan.header, dominance),
        dominance,
        scan.water is not None or companion_water(path) is not None,
        scan.format,
        scan.header.te_ms,
        scan.affine,
        Size(len(scan.fids), scan.fids.numel(), repr(at_nominal_frequency(acquisition))),
        float(scan.fids[..., _EARLY_POINTS].abs().nanmean()) / (scan.header.gain or 1),
        bool(scan.header.edited) and scan.axes.condition == 1,
    )


def edited_exports(files: Sequence[Survey]) -> dict[Path, dict[str, Path]]:
    """For each OFF file of an edited scan, its files `on` and `diff`, by names that differ in that.

    The names only bring the files together. Their data decide which was edited.
    """
    groups = defaultdict[object, dict[str, Path]](dict)
    for file in files:
        if file.is_edited and not file.is_water and (name := _CONDITION.fullmatch(file.path.name)):
            groups[file.path.parent, name[1], name[3]][name[2].lower()] = file.path
    return {own.pop("off"): own for own in groups.values() if {"on", "off"} <= own.keys()}


def water_differences(files: Sequence[Survey]) -> list[Path]:
    """The exports of ON minus OFF of edited water scans. Water cancels in them, or nearly so."""
    named = [
        (f, name) for f in files if f.is_edited and (name := _CONDITION.fullmatch(f.path.name))
    ]
    waters = {(file.path.parent, name[1], name[3]) for file, name in named if file.is_water}
    return [
        file.path
        for file, name in named
        if name[2].lower() == "diff"
        and (names_water(file.path.name) or (file.path.parent, name[1], name[3]) in waters)
    ]


def split_waters(files: Sequence[Survey]) -> tuple[list[Survey], list[Survey]]:
    """The metabolite scans and the water scans.

    Less water is asked of a file such as `a_ref` where it has a partner such as `a_act`.
    """
    partners = {pairing_key(file.path) for file in files if not names_water(file.path.name)}

    def is_partner_water(file: Survey) -> bool:
        named = names_water(file.path.name) and pairing_key(file.path) in partners
        return named and file.dominance > DOMINANCE_BY_HEADER

    files = [replace(file, is_water=file.is_water or is_partner_water(file)) for file in files]
    return [f for f in files if not f.is_water], [f for f in files if f.is_water]


def pair(scans: Sequence[Survey], waters: Sequence[Survey], notes: list[str]) -> dict[Path, Pair]:
    """The water of each scan that has none of its own, by the first rule that finds one.

    Each sidecar that could not be followed adds to `notes`.
    """
    by_key, by_subject, by_folder = (defaultdict[object, list[Survey]](list) for _ in range(3))
    for water in waters:
        by_key[pairing_key(water.path)].append(water)
        by_subject[_session(water.path)].append(water)
        by_folder[water.path.parent].append(water)
    known = {identity(water.path): water for water in waters}
    pairs, left = {}, []
    for scan in (scan for scan in scans if not scan.has_water):
        rules = {
            "BIDS sidecar": _by_sidecar(scan.path, known, notes),
            "BIDS name": _by_entities(scan, by_subject[_session(scan.path)]),
            "name": _possible(scan, by_key[pairing_key(scan.path)]),
        }
        if rule := next((rule for rule, found in rules.items() if found), None):
            pairs[scan.path] = _best(scan, rules[rule], rule)
        else:
            left.append(scan)

    # Where names pair some of a folder's files, the others are those of incomplete subjects.
    named_folders = {path.parent for path in pairs}
    scans_in = Counter(scan.path.parent for scan in scans)
    for scan in left:
        folder = scan.path.parent
        if folder in named_folders or bids_entities(scan.path):
            continue
        beside = _possible(scan, by_folder[folder])
        if placed := [water for water in beside if _same_prescription(scan, water)]:
            pairs[scan.path] = _best(scan, placed, "voxel")
        elif _is_one_set(beside) and scans_in[folder] == 1:
            pairs[scan.path] = found = _best(scan, beside, "folder")
            if not extends(scan.path, found.water):
                doubt = f"Only their folder shows that {found.water.name} is its water scan."
                pairs[scan.path] = replace(found, doubt=doubt)
    return pairs


def same_session(paths: Iterable[Path]) -> bool:
    """Whether names show these scans to be of one session, as runs or as copies in two formats."""
    paths = list(paths)
    sessions = {_session(path) for path in paths}
    in_bids = len(sessions) == 1 and None not in sessions
    return in_bids or len({(path.parent, stem(path.name)) for path in paths}) == 1


def _session(path: Path) -> tuple[str, str | None] | None:
    entities = bids_entities(path)
    return (entities["sub"], entities.get("ses")) if entities else None


def _differences(scan: Survey, water: Survey) -> list[str]:
    ours, theirs = bids_entities(scan.path), bids_entities(water.path)
    return [key for key in ours if theirs.get(key, ours[key]) != ours[key]]


def _by_entities(scan: Survey, waters: Sequence[Survey]) -> list[Survey]:
    """A water with another `acq` or `run` may still be the scan's, unless it lies elsewhere."""

    def fits(water: Survey) -> bool:
        differences = _differences(scan, water)
        if set(differences) & set(_BINDING_ENTITIES):
            return False
        return not differences or same_voxel(scan.affine, water.affine) is not False

    nearby = [water for water in waters if water.path.parent == scan.path.parent]
    return list(filter(fits, nearby)) if bids_entities(scan.path) else []


def _possible(scan: Survey, waters: Sequence[Survey]) -> list[Survey]:
    """Less those that are named after another subject or session."""
    return [water for water in waters if not of_other_owners(scan.path, water.path)]


def _is_one_set(waters: Sequence[Survey]) -> bool:
    """Whether they are one water scan, or one for scaling and one for eddy currents."""
    return len(waters) == len({water_use(water.path.name) for water in waters}) in (1, 2)


def _same_prescription(scan: Survey, water: Survey) -> bool:
    """A voxel at the very origin is a converter's stand-in, and proves nothing."""
    off_centre = scan.affine is not None and bool(scan.affine[:3, 3].any())
    return off_centre and bool(same_voxel(scan.affine, water.affine))


def _best(scan: Survey, waters: Sequence[Survey], rule: str) -> Pair:
    """The water that is most like the scan, and of two such the one that is for scaling."""

    def use(water: Survey) -> int:
        return ("scaling", None, "eddy currents").index(water_use(water.path.name))

    def distance(water: Survey) -> tuple[float, ...]:
        ours, theirs = bids_entities(scan.path).items(), bids_entities(water.path).items()
        return (
            water.path.parent != scan.path.parent,
            water.format != scan.format,
            same_voxel(scan.affine, water.affine) is False,
            use(water),
            len(_differences(scan, water)),
            -len(ours & theirs),
            water.te_ms != scan.te_ms,
        )

    def likeness(water: Survey) -> float:
        return SequenceMatcher(None, scan.path.name, water.path.name).ratio()

    best, *others = sorted(waters, key=lambda water: (distance(water), -likeness(water)))
    alike = [water for water in others if distance(water)[:3] == distance(best)[:3]]
    eddy = next((water.path for water in alike if use(water) > use(best)), None)
    for rival in (water for water in others if distance(water) == distance(best)):
        if abs(rival.strength - best.strength) > _SAME_STRENGTH * best.strength:
            doubt = f"{rival.path.name} suits it as well as {best.path.name}, and differs in size."
            return Pair(best.path, rule, eddy, doubt)
    return Pair(best.path, rule, eddy)


def _by_sidecar(path: Path, waters: Mapping[Path, Survey], notes: list[str]) -> list[Survey]:
    """Those of `waters`, by their `identity`, that a BIDS sidecar names."""
    if not (bids_entities(path) and (sidecar := own_sidecar(path, stem(path.name)))):
        return []
    try:
        names = reference_signals(sidecar)
    except InputError as error:
        notes.append(f"A sidecar was passed over: {error}.")
        return []
    # A BIDS URI counts from the data set's root, which is one of the folders above.
    stated = (identity(root / name) for name in names for root in path.absolute().parents[:4])
    found = [waters[each] for each in stated if each in waters]
    if names and not found:
        notes.append(f"A sidecar was passed over: {sidecar} names none of the study's water scans.")
    return found
