"""Opening a scan with all that goes with it: water, basis, mask and tissue."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError, option
from mrsbench.estimators.devices import choose_device
from mrsbench.estimators.fids import require_quadrature
from mrsbench.io.scan import Header, Scan, acquisition_of
from mrsbench.io.scans import companion_water, read_scan
from mrsbench.io.scans.nifti_header import EDDY_CURRENTS
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.basis import Basis
from mrsbench.physics.macromolecules import table_for
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.averaging import require_few_transients
from mrsbench.preprocessing.chain import Preprocessor, Recipe, WaterScan, water_scan_error
from mrsbench.preprocessing.sampling import repair_sampling
from mrsbench.quantification.learnt import Learnt
from mrsbench.quantification.options import Options
from mrsbench.quantification.scan.anatomy import placement_of
from mrsbench.quantification.scan.basis import ScanBasis, scan_basis
from mrsbench.quantification.scan.eddy_water import open_eddy_water
from mrsbench.quantification.scan.editing import (
    EditedRows,
    in_pairs,
    joined_conditions,
    of_two_files,
    record_left_out,
    split_conditions,
    why_no_gaba,
)
from mrsbench.quantification.scan.geometry import masked_voxels
from mrsbench.quantification.scan.parameters import (
    as_analysed,
    record_parameters,
    require_possible,
)
from mrsbench.quantification.scan.record import Record
from mrsbench.quantification.scan.scaling import scaling_of
from mrsbench.quantification.scan.transients import Transients
from mrsbench.quantification.scan.water import WaterReference, is_marked_water, require_whole_water
from mrsbench.rows import Rows
from mrsbench.simulation.basis_cache import at_nominal_frequency

_SAMPLES_A_CHUNK = 2**19
_SPECTRA_FOR_RECIPE = 16
_FEWEST_POINTS = 64
_MOST_CACHED = 24
_FLIPPED = "The spectrum was stored mirrored, and has been flipped."


@dataclass(frozen=True)
class InStudy:
    """What a study tells of one of its scans.

    Attributes:
        found_water: Its water scan was paired with it by us, and not by the user.
        shares_water: That water scan serves another session too.
        lacks_tissue: The table of subjects gives tissue fractions, but none for this scan.
        water_left_out: Why its water scan cannot be used.
        eddy_water: A second water scan, which was made for the eddy currents.
        doubts: Sentences on why its water scan, tissue images or mask may be the wrong ones.
        learnt: What each acquisition of the study shares, if it is fitted together.
    """

    found_water: bool = False
    shares_water: bool = False
    lacks_tissue: bool = False
    water_left_out: str | None = None
    eddy_water: Path | None = None
    doubts: tuple[str, ...] = ()
    learnt: tuple[Learnt, ...] | None = None


@dataclass(frozen=True)
class CleanFids(Rows):
    """One FID [spectrum, time] for each spectrum.

    Attributes:
        mm_per_unit: With a water scan, the mM [spectrum] that an amplitude of 1 stands for.
        shift_known: The peaks are known to lie where they do at body temperature.
        water_linewidth_hz: [spectrum], that of the water scan, if there is one.
        on: The ON condition [spectrum, time] of a scan that gives GABA+. `fid` is then its OFF.
    """

    fid: Tensor
    mm_per_unit: Tensor | None = None
    shift_known: bool = False
    water_linewidth_hz: Tensor | None = None
    on: Tensor | None = None


class Cache:
    """What the scans of one acquisition share, such as a basis or a fitter, each made once."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def get[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave for `key`, which must hold all that it depends on."""
        made = self._made.pop(key) if key in self._made else make()
        self._made[key] = made
        if len(self._made) > _MOST_CACHED:
            del self._made[next(iter(self._made))]
        return made


class OpenScan:
    """A scan that is ready to be cleaned piece by piece. `pipeline.open_scan` makes one.

    Attributes:
        path: Its file, or for a scan in memory a name such as `<array>`.
        scan: Its FIDs, with each block of a dynamic series as a spectrum.
        rows: The spectra to quantify.
        sample_rows: A few of them that have a strong signal.
        on, on_basis: The ON rows of a scan that gives GABA+, laid out as the OFF ones of `scan`,
            and their basis. Both are None for any other scan.
        basis_key: Equal for scans whose bases are.
        scaling: What its mmol/L rest on.
        placement: Where its voxel lies in an anatomical image, if there is one.
        record: Each value with its source, and the notes and flags that follow from them.
    """

    def __init__(
        self,
        source: Path | Scan,
        options: Options,
        cache: Cache | None = None,
        study: InStudy | None = None,
    ) -> None:
        self.options, self.cache, self.study = options, cache or Cache(), study or InStudy()
        self.path, self.device = _name_of(source), choose_device(options.device)
        scan, self.record = _read(source), Record()
        if options.edit_on is not None:
            scan = joined_conditions(scan, _read(options.edit_on), options.edit_on, self.record)
        self.scan = scan = repair_sampling(scan, options.header)
        self.stated, assumed = acquisition_of(scan, options.header, need_te=not options.basis)
        self.record.notes += [*scan.notes, *assumed]
        self.notes, nominal = self.record.notes, at_nominal_frequency(self.stated)
        if nominal.points < _FEWEST_POINTS:
            raise InputError(f"a FID of {nominal.points} points is too short to quantify")
        if is_marked_water(self.path, scan, nominal):
            raise water_scan_error()

        self.species = options.species or scan.header.species or table_for(nominal)
        require_possible(nominal, options.tr_ms or scan.header.tr_ms, self.species, options)
        chosen = self._choose_basis(nominal)
        self.basis, self.basis_methods = chosen.basis, chosen.methods
        self.acquisition, self.basis_key = self.basis.acquisition, _key_of(self.basis)
        self.notes += chosen.notes
        for doubt in self.study.doubts:
            self.record.doubt("match_unsure", doubt)
        if options.correct_ratios:
            self._require_te("correcting ratios")
        times = options.scaling.metabolite_times(
            self.acquisition.field_tesla, self.species, self.basis.names
        )
        self._preprocessor = self.cache.get(
            (Preprocessor, self.basis_key), lambda: Preprocessor(self.basis, self.device)
        )
        self.rows, self.sample_rows, self._edited = self._choose_rows()
        self.on: Tensor | None = None
        self.on_basis: Basis | None = None
        if self._edited is not None:
            self._pair_conditions(self._edited, chosen)
        self.water_path, self.water = self._open_water()
        self.recipe = self._choose_recipe()
        if options.block is not None:
            self._split(options.block)

        record_parameters(self.record, self.scan, self.stated, options, self.on is not None)
        self.scaling = scaling_of(
            self.scan, self.acquisition, self.species, times, self.water, options, self.record
        )
        tissue_images = options.scaling.tissue_images
        self.placement = placement_of(self.scan, options.anatomy, tissue_images, self.record)

    @property
    def is_volume(self) -> bool:
        return self.scan.axes.voxel > 1

    @property
    def is_one_spectrum(self) -> bool:
        return len(self.rows) == 1 and not self.is_volume

    @property
    def shift_known(self) -> bool:
        return self.options.scaling.temperature_c is not None

    def headers(self) -> list[Header]:
        """That of each condition, as it was analysed."""
        given, corrected = self.options.header, self.recipe.eddy_currents or None
        own = (each.overridden_by(given) for each in self.scan.headers())
        own = (each.overridden_by(Header(eddy_corrected=corrected)) for each in own)
        return [as_analysed(each, self.stated, self.species) for each in own]

    def chunks(self) -> list[Tensor]:
        """`rows` in pieces of a size that keeps memory flat."""
        return list(self.rows.split(max(_SAMPLES_A_CHUNK // self.scan.fids[0].numel(), 1)))

    def clean(self, rows: Tensor, transients: slice = slice(None)) -> CleanFids:
        """The spectra `rows`, preprocessed, and moved to where they lie at body temperature."""
        return self.clean_transients(rows, transients)[0]

    def clean_transients(
        self, rows: Tensor, transients: slice = slice(None)
    ) -> tuple[CleanFids, Transients]:
        """As `clean`, with what became of each of these `transients`."""
        fids = self.scan.fids[rows, transients].to(self.device)
        on = None if self.on is None else self.on[rows, transients].to(self.device)
        clean = self._preprocessor(fids, self.recipe, self._water_of(rows), on)
        fid, on = clean.fid, clean.on
        if shift_hz := self.options.scaling.shift_ppm * self.acquisition.frequency_mhz:
            back = voigt(self.acquisition.time_s(fid.device), -shift_hz)
            fid, on = fid * back, None if on is None else on * back
        factor = self.scaling.water_factor
        mm_per_unit = None if factor is None else factor[rows].to(self.device) / clean.water
        fate = Transients(clean.drift_hz, clean.corrupted, clean.unsuppressed).cpu()
        return CleanFids(fid, mm_per_unit, self.shift_known, clean.water_linewidth_hz, on), fate

    def leave_out_edited(self, reason: str) -> None:
        """Quantify only the rows that were not edited. `reason` is a clause for the note."""
        if self._edited is not None:
            record_left_out(self.record, self._edited, reason)
        self.on = self.on_basis = self._edited = None

    def unflip(self) -> None:
        """Take the scan as it is stored after all, since its mirror image is no brain either."""
        self.recipe = replace(self.recipe, mirrored=False)
        self.notes[self.notes.index(_FLIPPED)] = (
            "Its largest signals lie above water, and do not fit as a mirrored brain either."
        )

    def steps(self) -> Iterator[tuple[str, str]]:
        """Each step of its processing: its kind as NIfTI-MRS names it, and what was done."""
        axes = self.scan.axes
        if self.on is None and self.record.flags.get("edited"):
            yield "Selection", "of an editing sequence, any rows known to be edited left out"
        if axes.coil > 1:
            yield "RF coil combination", f"{axes.coil} coils combined by whitened SVD"
        if axes.transient > 1:
            told = f"{axes.transient} transients aligned where their SNR allows, and averaged"
            yield "Signal averaging", told
        if self.recipe.eddy_currents or self.scan.header.eddy_corrected:
            by = "by the water scan" if self.recipe.eddy_currents else "before"
            yield EDDY_CURRENTS, f"eddy currents corrected {by}"
        if self.recipe.mirrored:
            yield "Frequency reversal", "mirrored spectrum flipped"
        told = "residual water removed by HSVD where it exceeds the metabolites"
        yield "Nuisance peak removal", told
        yield "Phasing", "frequency and zero- and first-order phase found by the fit"
        if self.on is not None:
            yield "Alignment of subtraction sub-spectra", "ON and OFF aligned by their joint fit"

    def _choose_basis(self, acquisition: Acquisition, edited: bool = False) -> ScanBasis:
        given, told = self.options, Header(vendor=self.scan.header.vendor, species=self.species)
        source = given.basis, given.basis_on, given.pulses, given.species, given.macromolecules
        fitted = given.add, given.omit, given.range_ppm, given.gap_ppm, given.scaling.is_phantom
        return self.cache.get(
            (acquisition, told, source, fitted, edited),
            lambda: scan_basis(acquisition, told, given, edited),
        )

    def _choose_rows(self) -> tuple[Tensor, Tensor, EditedRows | None]:
        """`rows` and `sample_rows`, once the scan has lost what was edited, and what it lost."""
        inside = np.ones(self.scan.axes.voxel, bool)
        if self.options.mask is not None:
            inside = masked_voxels(self.scan, self.options.mask, self.notes)
        strong = _strong_rows(self.scan, self.scan.by_spectrum(inside))
        require_quadrature(self.scan.fids[strong, :2].flatten(0, 2), "its FID")
        voxels = (strong // self.scan.axes.condition).unique()
        self.scan, edited = split_conditions(self.scan, voxels, self._preprocessor, self.record)
        if self.options.edit_on:
            self.scan, edited = of_two_files(self.scan, edited)
        chosen = self.scan.by_spectrum(inside)
        strong = strong if edited is None else _strong_rows(self.scan, chosen)
        return chosen.nonzero()[:, 0], strong, edited

    def _pair_conditions(self, edited: EditedRows, unedited: ScanBasis) -> None:
        """Keep the edited rows if they give GABA+, and change the basis for that of MEGA-PRESS."""
        if reason := why_no_gaba(self.scan, edited, self.stated, self.basis, self.options):
            self.leave_out_edited(reason)
            return
        chosen = self._choose_basis(at_nominal_frequency(self.stated), edited=True)
        assert chosen.on is not None
        self.basis, self.on_basis, self.basis_methods = chosen.basis, chosen.on, chosen.methods
        self.basis_key = _key_of(self.basis), _key_of(chosen.on)
        self.notes[:] = [
            *(note for note in self.notes if note not in unedited.notes),
            *chosen.notes,
        ]
        self.scan, self.on = in_pairs(self.scan, edited)

    def _open_water(self) -> tuple[Path | None, WaterReference | None]:
        if reason := self.study.water_left_out:
            self.record.doubt("water_unusable", f"Its water was left out: {reason}")
            return None, None
        source = self.options.water or companion_water(self.path)
        if not (scan := _read(source) if source else self.scan.water):
            return None, None
        self._require_te("water scaling")
        require_whole_water(scan.fids[_strong_rows(scan), :2].flatten(0, 2))
        water = WaterReference(scan, self.scan, self.acquisition, self.options.header, self.record)
        self.record.doubt("water_shared", None, self.study.shares_water)
        self.record.doubt("tissue_assumed", None, self.study.lacks_tissue)
        return _name_of(source) if source else self.path, water

    def _require_te(self, purpose: str) -> None:
        if self.acquisition.sequence != "fid" and not self.acquisition.te_ms:
            raise InputError(f"{purpose} needs the echo time; give {option('te_ms')}")

    def _water_of(self, rows: Tensor) -> WaterScan | None:
        if self.water is None:
            return None
        return replace(self.water.of(rows, self.device), for_eddy=self._eddy_water)

    @cached_property
    def _eddy_water(self) -> WaterScan | None:
        path = self.study.eddy_water
        return open_eddy_water(path, self.scan, self.acquisition, self.device, self.notes)

    def _choose_recipe(self) -> Recipe:
        scan, record = self.scan, self.record
        fids = scan.fids[self.sample_rows].to(self.device)
        recipe = self._preprocessor.recipe(fids, self._water_of(self.sample_rows))
        self.notes += recipe.notes
        if recipe.mirrored:
            self.notes.append(_FLIPPED)
        if scan.header.eddy_corrected:
            recipe = replace(recipe, eddy_currents=False)
        elif self.water is not None and not recipe.eddy_currents:
            self.notes.append("Eddy-current correction made the lines worse, and was left out.")
        record.doubt("apodised", None, bool(scan.repairs and scan.repairs.apodised))
        record.doubt("residual_water", None, recipe.residual_water)
        note = "The metabolites change in size among its transients."
        record.doubt("not_repeats", note, recipe.not_repeats)
        note = "The water changes in size among the water scan's transients."
        record.doubt("not_repeats", note, recipe.water_not_repeats)
        return recipe

    def _split(self, size: int) -> None:
        """Make each `size` consecutive transients a spectrum. The recipe stays that of them all."""
        scan, cycle, block = self.scan, self.recipe.cycle, option("block")
        blocks, spare = divmod(scan.axes.transient, size)
        if not blocks:
            what = "separate transients" if self.on is None else "pairs of ON and OFF"
            raise InputError(f"{block} is {size}, but it stores only {spare} {what}")
        if size % cycle:
            raise InputError(
                f"each {cycle} transients make one phase cycle; give {block} a multiple of that"
            )
        if spare:
            self.notes.append(f"The last {spare} transients fill no block, and were left out.")

        def in_blocks(fids: Tensor) -> Tensor:
            return fids[:, : blocks * size].unflatten(1, (blocks, size)).flatten(0, 1)

        fids, self.on = in_blocks(scan.fids), None if self.on is None else in_blocks(self.on)
        conditions = tuple(own for own in scan.conditions for _ in range(blocks))
        self.scan = replace(scan, fids=fids, shape=(*scan.shape, blocks), conditions=conditions)
        self.rows = (blocks * self.rows[:, None] + torch.arange(blocks)).flatten()
        self.sample_rows = blocks * self.sample_rows
        if self.water is not None:
            self.water.split(blocks)


def _strong_rows(scan: Scan, among: Tensor | None = None) -> Tensor:
    """Spectra spread over the stronger half, since a volume is often mostly air."""
    rows = torch.arange(len(scan.fids)) if among is None else among.nonzero()[:, 0]
    strength = scan.fids[..., :16].abs().nan_to_num(0, 0).mean((1, 2, 3))[rows]
    stronger = rows[strength.argsort(descending=True, stable=True)]
    count = max(int((strength > 0).sum()) // 2, 1)
    return stronger[: count : -(-count // _SPECTRA_FOR_RECIPE)]


def _read(source: Path | Scan) -> Scan:
    scan = source if isinstance(source, Scan) else read_scan(source)
    require_few_transients(scan.axes.transient)
    return scan


def _name_of(source: Path | Scan) -> Path:
    return Path(f"<{source.format}>") if isinstance(source, Scan) else source


def _key_of(basis: Basis) -> Hashable:
    samples = hashlib.sha256(basis.fids.numpy(force=True).tobytes()).digest()
    return basis.names, basis.acquisition, basis.linewidth_hz, samples
