"""The basis and macromolecules for a scan, from its header and the user's choices."""

from dataclasses import dataclass, replace
from pathlib import Path

from mrsbench.errors import InputError, option
from mrsbench.fitting.band import Band
from mrsbench.fitting.fitter import FitSettings
from mrsbench.fitting.nulled import cleaned_macromolecules
from mrsbench.io.bases import cached_basis, read_basis
from mrsbench.io.headers import vendor_named
from mrsbench.io.pulse_files import read_edited_pulses, read_pulses
from mrsbench.io.scan import Header, acquisition_of
from mrsbench.io.scans import read_scan
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.basis import Basis
from mrsbench.physics.editing import EditedPulses
from mrsbench.physics.macromolecules import Species, table_for, typical_lines
from mrsbench.physics.metabolites import (
    MACROMOLECULES,
    REFERENCE,
    brain_metabolites,
    canonical_name,
    is_background,
    parts_of,
)
from mrsbench.physics.pulses import PulseSet, preset_names
from mrsbench.physics.resampling import resample
from mrsbench.preprocessing.chain import Preprocessor, Recipe
from mrsbench.quantification.options import Options

_BASIS_LINEWIDTH_HZ = 2.0
# The vendors' test phantoms hold acetate, which a brain's basis lacks.
_IN_PHANTOMS = ("Ace",)
_PRECLINICAL_VENDORS = ("Bruker",)
# A metabolite with less than this share of its signal's power in the fitted range is left out.
_LEAST_SHARE_IN_RANGE = 0.05
# A basis for ON has at most this share of OFF's NAA, and its creatine differs by at most this.
_MOST_NAA_IN_ON, _CREATINE_DIFFERS = 0.7, 0.03


@dataclass(frozen=True)
class ScanBasis:
    """A basis on a scan's grid.

    Attributes:
        species: The table of macromolecules that goes with it.
        notes: What was assumed or changed, for the user.
        methods: Items for the report's description of the analysis.
        on: For an edited scan, the metabolites in its ON condition. `basis` is then that of OFF.
    """

    basis: Basis
    species: Species
    notes: tuple[str, ...]
    methods: dict[str, str]
    on: Basis | None = None


def scan_basis(
    acquisition: Acquisition, header: Header, options: Options, edited: bool = False
) -> ScanBasis:
    """The basis for a scan.

    Args:
        acquisition: The scan's, with such timings as its header and the user's flags state.
        header: For its manufacturer and species.
        options: The user's choices.
        edited: Whether it is for both conditions of MEGA-PRESS.
    """
    species, on = options.species or header.species or table_for(acquisition), None
    if options.basis is None:
        read = read_edited_pulses if edited else read_pulses
        pulses, acquisition = read(options.pulses or usual_pulses(header, species), acquisition)
        basis, source, notes = _simulated(acquisition, pulses, options)
        if isinstance(pulses, EditedPulses):
            on = _simulated(acquisition, replace(pulses, is_on=True), options)[0]
    else:
        basis, source, notes = _from_file(acquisition, options.basis, options)
        if edited and options.basis_on:
            on = _on_from_file(basis, options.basis, options.basis_on)
            source += f" for OFF, and {options.basis_on.name} for ON"
    macromolecules = f"measured {species} lines, for this field and echo time"
    if options.macromolecules is not None:
        basis = _with_nulled_scan(basis, options.macromolecules, species)
        macromolecules = f"measured, from {options.macromolecules.name}"
    elif MACROMOLECULES in basis.names:
        macromolecules = "measured, from the basis"
    if unseen := _outside_range(basis, options):
        basis = basis.select([name for name in basis.names if name not in unseen])
        notes.append(
            f"Left out, as hardly any of it lies in the fitted range: {', '.join(unseen)}."
        )
    return ScanBasis(
        basis, species, tuple(notes), {"Basis": source, "Macromolecules": macromolecules}, on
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
    acquisition: Acquisition, pulses: PulseSet, options: Options
) -> tuple[Basis, str, list[str]]:
    more = (*options.add, *_IN_PHANTOMS * options.scaling.is_phantom)
    added = (part for name in more for part in _parts(name))
    names = _kept(list(dict.fromkeys([*brain_metabolites(), *added])), options)
    basis = cached_basis(names, acquisition, _BASIS_LINEWIDTH_HZ, pulses, varied=True)
    source = f"simulated with {_described(pulses, acquisition)}"
    return basis, source, [f"The basis was {source} ({option('pulses')})."]


def _described(pulses: PulseSet, acquisition: Acquisition) -> str:
    timed = pulses.timed(acquisition)
    if timed.sequence == "fid":
        return f"an acquisition delay of {timed.te_ms:g} ms"
    if pulses.name not in preset_names():
        told = f"the pulses of {pulses.name}"
    elif vendor := vendor_named(pulses.name):
        told = f"stand-ins for the pulses of {vendor}"
    else:
        told = f"the {pulses.name} pulses"
    if isinstance(pulses, EditedPulses):
        editing = pulses.editing
        told += (
            f", editing pulses of {'about ' * editing.guessed}{editing.pulse.duration_ms:g} ms at "
            f"{editing.on_ppm:g} and {editing.off_ppm:g} ppm,"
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


def _from_file(
    acquisition: Acquisition, file: Path, options: Options
) -> tuple[Basis, str, list[str]]:
    if options.pulses is not None:
        either = f"{option('basis')} or {option('pulses')}"
        raise InputError(f"a basis brings its own pulses; give {either}, not both")
    basis, notes = read_basis(file, acquisition)
    if lacking := [name for name in options.add if not set(_parts(name)) & set(basis.names)]:
        raise InputError(
            f"{file} lacks {', '.join(lacking)}, and only a simulated basis can gain any"
        )
    acquisition = replace(acquisition, te_ms=acquisition.te_ms or basis.acquisition.te_ms)
    return (
        basis.select(_kept(list(basis.names), options)).resampled(acquisition),
        file.name,
        [*notes],
    )


def _on_from_file(off: Basis, off_file: Path, file: Path) -> Basis:
    """The user's basis for ON, with the metabolites, the grid and the linewidth of `off`."""
    names = [name for name in off.names if not is_background(name)]
    on = read_basis(file, read_basis(off_file, off.acquisition)[0].acquisition, edited=True)[0]
    if lacking := [name for name in names if name not in on.names]:
        raise InputError(f"{file} lacks {', '.join(lacking)}, which {off_file} has")
    on = on.select(names).resampled(off.acquisition)
    if "NAA" in names:
        kept, whole = (each.select(["NAA"]).fids.norm() for each in (on, off))
        if kept > _MOST_NAA_IN_ON * whole:
            raise InputError(
                f"{file} keeps NAA's singlet, so it is no basis for ON; give that for OFF with "
                f"{option('basis')}, and that for ON with {option('basis_on')}"
            )
    if creatine := [name for name in names if name in parts_of(REFERENCE)]:
        band = Band(off.acquisition, *FitSettings().range_ppm)
        ours, theirs = (band.spectrum(each.select(creatine).fids) for each in (on, off))
        if (ours - theirs).norm() > _CREATINE_DIFFERS * theirs.norm():
            raise InputError(
                f"creatine differs between {file} and {off_file}, so it would not cancel; give ON "
                "and OFF of one simulation, and not their difference"
            )
    return on


def _parts(name: str) -> tuple[str, ...]:
    return parts_of(canonical_name(name))


def _kept(names: list[str], options: Options) -> list[str]:
    if unknown := [name for name in options.omit if not set(_parts(name)) & set(names)]:
        raise InputError(f"cannot omit {', '.join(unknown)}; the basis has {', '.join(names)}")
    omitted = {part for name in options.omit for part in _parts(name)}
    if all(name in omitted or is_background(name) for name in names):
        raise InputError("no metabolite is left to fit; omit fewer")
    return [name for name in names if name not in omitted]


def _outside_range(basis: Basis, options: Options) -> list[str]:
    """The metabolites of which the user's range and gaps leave too little to measure."""
    if options.range_ppm is None and not options.gap_ppm:
        return []
    usual, chosen = FitSettings(), options.fit_settings(FitSettings())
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
