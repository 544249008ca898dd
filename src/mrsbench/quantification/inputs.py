"""Opening a scan with all that goes with it: water, basis, mask and tissue."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator
from mrsbench.io.scan import Header, Scan, acquisition_of
from mrsbench.io.scans import companion_water, read_scan
from mrsbench.physics.basis import Basis
from mrsbench.physics.metabolites import REFERENCE
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.chain import IS_WATER, Clean, Preprocessor, Recipe, WaterScan
from mrsbench.preprocessing.sampling import repair_sampling
from mrsbench.quantification.geometry import masked_voxels, tissue_fractions
from mrsbench.quantification.scan_basis import ScanBasis, Scope, scan_basis
from mrsbench.quantification.screening import Screen
from mrsbench.quantification.spectra import Quantifier
from mrsbench.quantification.units import Timing, WaterScaling, typical_tissue, visible_water_mm
from mrsbench.quantification.water import WaterReference, is_marked_water
from mrsbench.simulation.basis_cache import at_nominal_frequency

T = TypeVar("T")

# The vendors' test phantoms hold acetate, which a brain's basis lacks.
_IN_PHANTOMS = ("Ace",)
_SAMPLES_A_CHUNK = 2**19
_SPECTRA_FOR_RECIPE = 16
_FEWEST_POINTS = 64
_MOST_SETUPS = 24
_FLIPPED = "The spectrum was stored mirrored, and has been flipped."


@dataclass(frozen=True)
class Options:
    """How a scan is quantified.

    Attributes:
        header: Overrides the scan's own.
        block: How many consecutive transients make one spectrum. None averages them all.
        correct_ratios: Also give the ratios corrected for relaxation.
        keep_spectra: Keep each processed FID and its fitted curves.
        water_flags: Quality flags that a study raises for the scan if it has water.
        scope: The pulses, macromolecules, metabolites and range of the fit.
        water_scan: A water scan in memory, in place of the file `water`.
    """

    water: Path | None = None
    basis: Path | None = None
    mask: Path | None = None
    header: Header = field(default_factory=Header)
    scaling: WaterScaling = field(default_factory=WaterScaling)
    block: int | None = None
    correct_ratios: bool = False
    keep_spectra: bool = False
    water_flags: tuple[str, ...] = ()
    scope: Scope = field(default_factory=Scope)
    device: str = "auto"
    water_scan: Scan | None = None

    def __post_init__(self) -> None:
        if self.block is not None and self.block < 1:
            raise InputError("--block is a number of transients, from 1 up")


class Setups:
    """What the scans of one acquisition share, such as a basis or a fitter, each made once."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gave for `key`, which must hold all that it depends on."""
        made = self._made.pop(key) if key in self._made else make()
        self._made[key] = made
        if len(self._made) > _MOST_SETUPS:
            del self._made[next(iter(self._made))]
        return made


class OpenScan:
    """A scan that is ready to be cleaned piece by piece.

    Attributes:
        path: Its file, or for a scan in memory a name such as `<array>`.
        scan: Its FIDs, with each block of a dynamic series as a spectrum.
        rows: The spectra to quantify.
        sample_rows: A few of them that have a strong signal.
        basis_methods: What the basis and the macromolecules are, for the report.
        basis_key: Equal for scans whose bases are.
        water_factor: [spectrum], from metabolite over water amplitude to mmol/L, for tCr.
        tissue: [spectrum, 3], the fractions of grey matter, white matter and CSF.
        flags: Quality flags [spectrum] that follow from the inputs, by name.
        notes: What was assumed or done.
        constants: Those of the water scaling, as text.
    """

    def __init__(
        self,
        source: Path | Scan,
        options: Options,
        device: torch.device | str = "cpu",
        setups: Setups | None = None,
    ) -> None:
        self.options, self.device, self._setups = options, device, setups or Setups()
        self.path = path = _name_of(source)
        self.scan = scan = repair_sampling(_read(source), options.header)
        stated, assumed = acquisition_of(scan, options.header, need_te=not options.basis)
        self.stated_mhz = stated.frequency_mhz
        self.acquisition = at_nominal_frequency(stated)
        if self.acquisition.points < _FEWEST_POINTS:
            raise InputError(f"a FID of {self.acquisition.points} points is too short to quantify")
        if is_marked_water(path, scan, self.acquisition):
            raise InputError(IS_WATER)
        self.notes = [*scan.notes, *assumed]
        self.flags: dict[str, Tensor] = {}
        if not (options.basis or options.header.sequence or scan.header.sequence):
            self._raise("sequence_assumed")
        chosen = self._choose_basis()
        self.basis, self.species, self.basis_methods = chosen.basis, chosen.species, chosen.methods
        self.acquisition = self.basis.acquisition
        self.notes += chosen.notes
        self.basis_key = _key_of(self.basis)
        self.timing = Timing(self.acquisition.te_ms, options.header.tr_ms or scan.header.tr_ms)
        self.relaxation = options.scaling.metabolite_times(
            self.acquisition.field_tesla, self.species, self.basis.names
        )
        if options.correct_ratios:
            self._require_te("correcting ratios")
        self.rows = torch.arange(len(scan.fids))
        if options.mask is not None:
            self.rows = self.rows[self._by_spectrum(masked_voxels(scan, options.mask, self.notes))]

        self.water: WaterReference | None = None
        water_source = options.water_scan or options.water or companion_water(path)
        self.water_path = _name_of(water_source) if water_source else None
        self.water_factor = torch.full((len(scan.fids),), torch.nan, device=device)
        self.tissue = torch.full((len(scan.fids), 3), torch.nan)
        self.constants: dict[str, str] = {}
        if water := (_read(water_source) if water_source else scan.water):
            self._take_water(water)
        self._preprocessor = self._setups.get(
            (Preprocessor, self.basis_key), lambda: Preprocessor(self.basis, device)
        )
        self._blocks = 1
        self.sample_rows = self._strong_rows()
        self.recipe = self._choose_recipe()
        if options.block is not None:
            self._split(options.block)

    def chunks(self) -> list[Tensor]:
        """`rows` in pieces of a size that keeps memory flat."""
        return list(self.rows.split(max(_SAMPLES_A_CHUNK // self.scan.fids[0].numel(), 1)))

    def clean(self, rows: Tensor) -> Clean:
        """The spectra `rows`, preprocessed, and moved to where they lie at body temperature."""
        fids = self.scan.fids[rows].to(self.device)
        clean = self._preprocessor(fids, self.recipe, self._water_of(rows))
        if shift_hz := self.options.scaling.shift_ppm * self.acquisition.frequency_mhz:
            time_s = self.acquisition.time_s(clean.fid.device)
            return replace(clean, fid=clean.fid * voigt(time_s, -shift_hz))
        return clean

    def mm_per_unit(self, rows: Tensor, clean: Clean) -> Tensor | None:
        """With a water scan, the mM [row] that an amplitude of 1 stands for in `clean`."""
        return None if self.water is None else self.water_factor[rows] / clean.water

    def scaled(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        """Clean FIDs [row, time], and their `mm_per_unit`."""
        clean = self.clean(rows)
        return clean.fid, self.mm_per_unit(rows, clean)

    def unflip(self) -> None:
        """Take the scan as it is stored after all, since its mirror image is no brain either."""
        self.recipe = replace(self.recipe, mirrored=False)
        self.notes[self.notes.index(_FLIPPED)] = (
            "Its largest signals lie above water, and do not fit as a mirrored brain either."
        )

    def steps(self) -> Iterator[str]:
        _, averages, coils, _ = self.scan.fids.shape
        if coils > 1:
            yield f"{coils} coils combined by whitened SVD"
        if averages > 1:
            yield f"{averages} transients aligned where their SNR allows, and averaged"
        if self.recipe.eddy_currents:
            yield "eddy currents corrected by the water scan"
        if self.recipe.mirrored:
            yield "mirrored spectrum flipped"
        yield "residual water removed by HSVD where it exceeds the metabolites"
        yield "frequency and zero- and first-order phase found by the fit"

    def quantifier(self, model: Estimator | None = None) -> Quantifier:
        """For this scan's basis and the chosen scope, with `model` or else with the fit."""
        scope, device = self.options.scope, self.device
        return self._setups.get(
            (Quantifier, self.basis_key, self.species, scope, model),
            lambda: Quantifier(self.basis, model and model.to(device), device, self.species, scope),
        )

    def screen(self, quantifier: Quantifier) -> Screen:
        """What tells the spectra in which `quantifier` would find only noise."""
        range_ppm = quantifier.fitter.band.low_ppm, quantifier.fitter.band.high_ppm
        return self._setups.get(
            (Screen, self.basis_key, range_ppm), lambda: Screen(self.basis, range_ppm, self.device)
        )

    def _choose_basis(self) -> ScanBasis:
        options, header = self.options, self.scan.header
        scope, told = options.scope, Header(vendor=header.vendor, species=header.species)
        if options.scaling.is_phantom and options.basis is None:
            scope = replace(scope, add=(*scope.add, *_IN_PHANTOMS))
        inputs = self.acquisition, told, options.basis, scope
        return self._setups.get(inputs, lambda: scan_basis(*inputs))

    def _take_water(self, scan: Scan) -> None:
        self._require_te("water scaling")
        scaling, timing = self.options.scaling, self.timing
        water = self.water = WaterReference(scan, self.scan, self.acquisition, self.options.header)
        self.notes += water.notes
        self._raise(*self.options.water_flags)
        self.flags |= {name: up | self.flags.get(name, False) for name, up in water.flags.items()}
        if scaling.tissue_images:
            found = self._by_spectrum(tissue_fractions(self.scan, scaling.tissue_images)).float()
            outside = self.flags["tissue_assumed"] = found[:, 0].isnan()
            self.tissue = torch.where(outside[:, None], torch.tensor(typical_tissue()), found)
        else:
            self.tissue[:] = torch.tensor(scaling.tissue or typical_tissue())
        protons_mm, self.constants = visible_water_mm(
            scaling, self.tissue, self.acquisition.field_tesla, water.timing
        )
        self.constants["Metabolite scan"] = str(timing)
        remaining = self.relaxation.remaining([REFERENCE], timing.te_ms, timing.tr_ms)
        self.water_factor = (protons_mm / remaining / water.scale).to(self.device)
        given = (scaling.water_t1_ms, scaling.water_t2_ms, self.relaxation.t1_ms)
        if scaling.is_phantom and not all((*given, self.relaxation.t2_ms)):
            self._raise("relaxation_unknown")

    def _require_te(self, purpose: str) -> None:
        if self.acquisition.sequence != "fid" and not self.acquisition.te_ms:
            raise InputError(f"{purpose} needs the echo time; give --te-ms")

    def _water_of(self, rows: Tensor) -> WaterScan | None:
        return None if self.water is None else self.water.of(rows // self._blocks, self.device)

    def _strong_rows(self) -> Tensor:
        """Spectra spread over the stronger half, since a volume is often mostly air."""
        strength = self.scan.fids[..., :16].abs().nan_to_num(0, 0).mean((1, 2, 3))[self.rows]
        stronger = self.rows[strength.argsort(descending=True, stable=True)]
        count = max(int((strength > 0).sum()) // 2, 1)
        return stronger[: count : -(-count // _SPECTRA_FOR_RECIPE)]

    def _choose_recipe(self) -> Recipe:
        fids = self.scan.fids[self.sample_rows].to(self.device)
        recipe = self._preprocessor.recipe(
            fids, self._water_of(self.sample_rows), self.scan.repairs
        )
        self.notes += recipe.notes
        self._raise(*recipe.flags)
        if recipe.mirrored:
            self.notes.append(_FLIPPED)
        if self.water is not None and not recipe.eddy_currents:
            self.notes.append("Eddy-current correction made the lines worse, and was left out.")
        return recipe

    def _split(self, size: int) -> None:
        """Make each `size` consecutive transients a spectrum. The recipe stays that of them all."""
        scan, cycle = self.scan, self.recipe.cycle
        blocks, spare = divmod(scan.fids.shape[1], size)
        if not blocks:
            raise InputError(f"--block is {size}, but it stores only {spare} separate transients")
        if size % cycle:
            raise InputError(
                f"each {cycle} transients make one phase cycle; give --block a multiple of that"
            )
        if spare:
            self.notes.append(f"The last {spare} transients fill no block, and were left out.")
        fids = scan.fids[:, : blocks * size].unflatten(1, (blocks, size)).flatten(0, 1)
        self.scan, self._blocks = replace(scan, fids=fids, shape=(*scan.shape, blocks)), blocks
        self.rows = (blocks * self.rows[:, None] + torch.arange(blocks)).flatten()
        self.sample_rows = blocks * self.sample_rows
        self.water_factor = self.water_factor.repeat_interleave(blocks)
        self.tissue = self.tissue.repeat_interleave(blocks, dim=0)
        self.flags = {name: up.repeat_interleave(blocks) for name, up in self.flags.items()}

    def _by_spectrum(self, by_voxel: np.ndarray) -> Tensor:
        repeats = len(self.scan.fids) // len(by_voxel)
        return torch.from_numpy(by_voxel).repeat_interleave(repeats, dim=0)

    def _raise(self, *names: str) -> None:
        self.flags |= dict.fromkeys(names, torch.ones(len(self.scan.fids), dtype=torch.bool))


def _read(source: Path | Scan) -> Scan:
    return source if isinstance(source, Scan) else read_scan(source)


def _name_of(source: Path | Scan) -> Path:
    return Path(f"<{source.format}>") if isinstance(source, Scan) else source


def _key_of(basis: Basis) -> Hashable:
    samples = hashlib.sha256(basis.fids.numpy(force=True).tobytes()).digest()
    return basis.names, basis.acquisition, basis.linewidth_hz, samples
