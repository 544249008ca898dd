"""The basis and macromolecules for a scan, from its header and the user's choices."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mrsbench.errors import InputError
from mrsbench.fitting.band import Band
from mrsbench.fitting.fitter import FitSettings
from mrsbench.fitting.nulled import cleaned_macromolecules
from mrsbench.io.bases import cached_basis, read_basis
from mrsbench.io.pulse_files import read_pulses
from mrsbench.io.scan import Header, acquisition_of
from mrsbench.io.scans import read_scan
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.basis import Basis
from mrsbench.physics.macromolecules import SPECIES, Species, table_for, typical_lines
from mrsbench.physics.metabolites import (
    MACROMOLECULES,
    brain_metabolites,
    canonical_name,
    is_background,
    parts_of,
)
from mrsbench.physics.pulses import PulseSet, preset_names
from mrsbench.physics.resampling import resample
from mrsbench.preprocessing.chain import Preprocessor, Recipe

_BASIS_LINEWIDTH_HZ = 2.0
_PRECLINICAL_VENDORS = ("Bruker",)
# A metabolite with less than this share of its signal's power in the fitted range is left out.
_LEAST_SHARE_IN_RANGE = 0.05


@dataclass(frozen=True)
class Scope:
    """What the user chooses of the fit's physics. Each is the flag of `quantify` of its name.

    Attributes:
        pulses: A preset or a file. None chooses by the header's manufacturer.
        species: None chooses by the header, or else by the field.
        macromolecules: A metabolite-nulled scan.
        add, omit: Metabolites beyond those of a healthy brain, and those to leave out.
        range_ppm: None takes the method's own.
        gaps_ppm: Stretches of that range that do not count.
    """

    pulses: str | Path | None = None
    species: Species | None = None
    macromolecules: Path | None = None
    add: tuple[str, ...] = ()
    omit: tuple[str, ...] = ()
    range_ppm: tuple[float, float] | None = None
    gaps_ppm: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        if self.species not in (None, *SPECIES):
            raise InputError(f"there is no species {self.species}; use {' or '.join(SPECIES)}")

    @staticmethod
    def of(
        pulses: str | os.PathLike[str] | None,
        species: Species | None,
        macromolecules: Path | None,
        add: Sequence[str],
        omit: Sequence[str],
        range_ppm: Sequence[float] | None,
        gaps_ppm: Sequence[Sequence[float]],
    ) -> "Scope":
        """From the fields as users give them: lists, a lone name, and ends in either order."""

        def names(given: Sequence[str]) -> tuple[str, ...]:
            return (given,) if isinstance(given, str) else tuple(given)

        def ends(given: Sequence[float]) -> tuple[float, float]:
            if (
                not isinstance(given, Sequence)
                or len(given) != 2
                or not all(map(math.isfinite, given))
            ):
                raise InputError(f"a range or gap is two chemical shifts, and not {given}")
            return min(given), max(given)

        if pulses is not None:
            is_preset = isinstance(pulses, str) and pulses.lower() in preset_names()
            pulses = str(pulses).lower() if is_preset else Path(pulses)
        span = None if range_ppm is None else ends(range_ppm)
        return Scope(
            pulses,
            species,
            macromolecules,
            names(add),
            names(omit),
            span,
            tuple(map(ends, gaps_ppm)),
        )

    def settings(self, usual: FitSettings) -> FitSettings:
        """`usual` with this range and these gaps."""
        span, gaps = self.range_ppm or usual.range_ppm, usual.gaps_ppm + self.gaps_ppm
        return replace(usual, range_ppm=span, gaps_ppm=gaps)


@dataclass(frozen=True)
class ScanBasis:
    """A basis on a scan's grid.

    Attributes:
        species: The table of macromolecules that goes with it.
        notes: What was assumed or changed, for the user.
        methods: Items for the report's description of the analysis.
    """

    basis: Basis
    species: Species
    notes: tuple[str, ...]
    methods: dict[str, str]


def scan_basis(
    acquisition: Acquisition, header: Header, file: Path | None, scope: Scope
) -> ScanBasis:
    """The basis for a scan.

    Args:
        acquisition: The scan's, with such timings as its header and the user's flags state.
        header: For its manufacturer and species.
        file: The user's basis. Without one, it is simulated.
        scope: The user's other choices.
    """
    species = scope.species or header.species or table_for(acquisition)
    if file is None:
        basis, source, notes = _simulated(acquisition, header, species, scope)
    else:
        basis, source, notes = _from_file(acquisition, file, scope)
    macromolecules = f"measured {species} lines, for this field and echo time"
    if scope.macromolecules is not None:
        basis = _with_nulled_scan(basis, scope.macromolecules, species)
        macromolecules = f"measured, from {scope.macromolecules.name}"
    elif MACROMOLECULES in basis.names:
        macromolecules = "measured, from the basis"
    if unseen := _outside_range(basis, scope):
        basis = basis.select([name for name in basis.names if name not in unseen])
        notes.append(
            f"Left out, as hardly any of it lies in the fitted range: {', '.join(unseen)}."
        )
    return ScanBasis(
        basis, species, tuple(notes), {"Basis": source, "Macromolecules": macromolecules}
    )


def usual_pulses(header: Header, species: Species) -> str:
    """The preset for a scan whose pulses the user does not name."""
    vendor = (header.vendor or "").lower()
    if vendor in preset_names():
        return vendor
    return (
        "preclinical" if species == "rodent" or header.vendor in _PRECLINICAL_VENDORS else "generic"
    )


def _simulated(
    acquisition: Acquisition, header: Header, species: Species, scope: Scope
) -> tuple[Basis, str, list[str]]:
    pulses, acquisition = read_pulses(scope.pulses or usual_pulses(header, species), acquisition)
    added = (part for name in scope.add for part in _parts(name))
    names = _kept(list(dict.fromkeys([*brain_metabolites(), *added])), scope)
    basis = cached_basis(names, acquisition, _BASIS_LINEWIDTH_HZ, pulses, varied=True)
    source = f"simulated with {_described(pulses, acquisition)}"
    return basis, source, [f"The basis was {source} (--pulses)."]


def _described(pulses: PulseSet, acquisition: Acquisition) -> str:
    timed = pulses.timed(acquisition)
    if timed.sequence == "fid":
        return f"an acquisition delay of {timed.te_ms:g} ms"
    told = (
        f"the {pulses.name} pulses"
        if pulses.name in preset_names()
        else f"the pulses of {pulses.name}"
    )
    name, times_ms = {
        "press": ("a first echo time", [timed.te1_ms]),
        "steam": ("a mixing time", [timed.tm_ms]),
        "slaser": ("echo times", timed.echo_times_ms),
    }.get(timed.sequence, ("", None))
    if times_ms is None:
        return told
    times = ", ".join(f"{ms:.3g}" for ms in times_ms)
    if timed == acquisition:
        return f"{told} and {name} of {times} ms, as stated"
    return f"{told} and {name} of about {times} ms, which the fit may adjust"


def _from_file(acquisition: Acquisition, file: Path, scope: Scope) -> tuple[Basis, str, list[str]]:
    if scope.pulses is not None:
        raise InputError("a basis brings its own pulses; give --basis or --pulses, not both")
    basis, notes = read_basis(file, acquisition)
    if lacking := [name for name in scope.add if not set(_parts(name)) & set(basis.names)]:
        raise InputError(
            f"{file} lacks {', '.join(lacking)}, and only a simulated basis can gain any"
        )
    acquisition = replace(acquisition, te_ms=acquisition.te_ms or basis.acquisition.te_ms)
    return basis.select(_kept(list(basis.names), scope)).resampled(acquisition), file.name, [*notes]


def _parts(name: str) -> tuple[str, ...]:
    return parts_of(canonical_name(name))


def _kept(names: list[str], scope: Scope) -> list[str]:
    if unknown := [name for name in scope.omit if not set(_parts(name)) & set(names)]:
        raise InputError(f"cannot omit {', '.join(unknown)}; the basis has {', '.join(names)}")
    omitted = {part for name in scope.omit for part in _parts(name)}
    if all(name in omitted or is_background(name) for name in names):
        raise InputError("no metabolite is left to fit; omit fewer")
    return [name for name in names if name not in omitted]


def _outside_range(basis: Basis, scope: Scope) -> list[str]:
    """The metabolites of which the user's range and gaps leave too little to measure."""
    if scope.range_ppm is None and not scope.gaps_ppm:
        return []
    usual, chosen = FitSettings(), scope.settings(FitSettings())
    bands = (Band(basis.acquisition, *s.range_ppm, s.gaps_ppm) for s in (usual, chosen))
    whole, inside = (b.spectrum(basis.fids).abs().square().sum(1) * b.step_hz for b in bands)
    faint = (inside < _LEAST_SHARE_IN_RANGE * whole).tolist()
    return [n for n, out in zip(basis.names, faint, strict=True) if out and not is_background(n)]


def _with_nulled_scan(basis: Basis, path: Path, species: Species) -> Basis:
    """`basis` with the cleaned macromolecules of that scan, in place of any that it has."""
    ours, scan = basis.acquisition, read_scan(path)
    lacking = {
        key: getattr(ours, key)
        for key in ("frequency_mhz", "bandwidth_hz", "sequence", "te_ms")
        if getattr(scan.header, key) is None
    }
    theirs = acquisition_of(scan, Header(**lacking))[0]
    if len(scan.fids) > 1 or not (theirs.same_field(ours) and theirs.same_sequence(ours)):
        raise InputError(
            f"the macromolecules must be one spectrum of the scan's sequence ({ours}), but {path} "
            f"holds {len(scan.fids)} of {theirs}"
        )
    fid = Preprocessor(basis.resampled(theirs))(scan.fids, Recipe()).fid[0]
    try:
        cleaned = cleaned_macromolecules(resample(fid, theirs, ours), ours, typical_lines(species))
    except InputError as error:
        raise InputError(f"{path} cannot serve as macromolecules, since {error}") from None
    metabolites = [name for name in basis.names if not is_background(name)]
    return basis.select(metabolites).with_element(MACROMOLECULES, cleaned)
