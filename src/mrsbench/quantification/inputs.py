"""Opening a scan with all that goes with it: water, basis and mask."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.io.bases import cached_basis, read_basis
from mrsbench.io.images import read_image
from mrsbench.io.scan import Header, Scan, acquisition_of
from mrsbench.io.scans import companion_water, read_scan
from mrsbench.physics.basis import Basis
from mrsbench.physics.metabolites import brain_metabolites
from mrsbench.preprocessing.chain import Clean, Preprocessor, Recipe, WaterScan
from mrsbench.quantification.units import Timing, WaterScaling, water_factor

_BASIS_LINEWIDTH_HZ = 2.0
_SAMPLES_A_CHUNK = 2**19
_SPECTRA_FOR_RECIPE = 16
_FEWEST_POINTS = 64


@dataclass(frozen=True)
class Options:
    """`header` overrides the files' own."""

    water: Path | None = None
    basis: Path | None = None
    mask: Path | None = None
    header: Header = field(default_factory=Header)
    scaling: WaterScaling = field(default_factory=WaterScaling)


class OpenScan:
    """A scan that is ready to be cleaned piece by piece. `notes` tell what was assumed or done."""

    def __init__(self, path: Path, options: Options, device: torch.device | str = "cpu") -> None:
        self.scan = scan = read_scan(path)
        self.device = device
        self.acquisition, assumed = acquisition_of(scan, options.header, need_te=not options.basis)
        if self.acquisition.points < _FEWEST_POINTS:
            raise InputError(f"a FID of {self.acquisition.points} points is too short to quantify")
        self.notes = [*scan.notes, *assumed]
        self.basis = self._read_basis(options.basis)
        self.tr_ms = options.header.tr_ms or scan.header.tr_ms
        self.rows = _rows(scan, options.mask, self.notes)
        self.water: WaterScan | None = None
        self.water_factor, self.constants = torch.nan, dict[str, str]()
        water_path = options.water or companion_water(path)
        if water := (read_scan(water_path) if water_path else scan.water):
            self._take_water(water, options)
        self._preprocessor = Preprocessor(self.basis, device)
        self.recipe = self._choose_recipe()

    def chunks(self) -> list[Tensor]:
        """`rows` in pieces of a size that keeps memory flat."""
        return list(self.rows.split(max(_SAMPLES_A_CHUNK // self.scan.fids[0].numel(), 1)))

    def clean(self, rows: Tensor) -> Clean:
        fids = self.scan.fids[rows].to(self.device)
        return self._preprocessor(fids, self.recipe, self._water_of(rows))

    def scaled(self, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        """Clean FIDs and, with a water scan, the mM that an amplitude of 1 stands for in each."""
        clean = self.clean(rows)
        return clean.fid, None if self.water is None else self.water_factor / clean.water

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

    def _read_basis(self, path: Path | None) -> Basis:
        if path is None:
            return cached_basis(tuple(brain_metabolites()), self.acquisition, _BASIS_LINEWIDTH_HZ)
        basis, notes = read_basis(path, self.acquisition)
        self.notes += notes
        te_ms, basis_te_ms = self.acquisition.te_ms, basis.acquisition.te_ms
        self.acquisition = replace(self.acquisition, te_ms=te_ms or basis_te_ms)
        return basis.resampled(self.acquisition)

    def _take_water(self, water: Scan, options: Options) -> None:
        ours, header = self.acquisition, water.header
        if ours.sequence != "fid" and not ours.te_ms:
            raise InputError("water scaling needs the echo time; give --te-ms")
        if len(water.fids) not in (1, len(self.scan.fids)):
            raise InputError(
                f"the water scan has {len(water.fids)} spectra and the data {len(self.scan.fids)}; "
                "give one with the same voxels"
            )
        given = options.header
        grid = replace(
            ours,
            frequency_mhz=given.frequency_mhz or header.frequency_mhz or ours.frequency_mhz,
            bandwidth_hz=given.bandwidth_hz or header.bandwidth_hz or ours.bandwidth_hz,
            points=water.fids.shape[-1],
        )
        if not grid.same_field(ours):
            raise InputError(
                f"the water scan is at {grid.frequency_mhz:.1f} MHz and the data at "
                f"{ours.frequency_mhz:.1f} MHz; give the water scan of the same examination"
            )
        self.water = WaterScan(water.fids, grid)
        self.water_factor, self.constants = water_factor(
            options.scaling,
            ours,
            Timing(ours.te_ms, self.tr_ms),
            Timing(given.te_ms or header.te_ms or ours.te_ms, header.tr_ms or self.tr_ms),
        )

    def _water_of(self, rows: Tensor) -> WaterScan | None:
        if self.water is None:
            return None
        fids = self.water.fids
        return replace(self.water, fids=(fids if len(fids) == 1 else fids[rows]).to(self.device))

    def _choose_recipe(self) -> Recipe:
        """From spectra spread over the stronger half, since a volume is often mostly air."""
        strength = self.scan.fids[:, 0, :, :16].abs().mean((1, 2)).nan_to_num(0, 0)[self.rows]
        stronger = self.rows[strength.argsort(descending=True, stable=True)]
        count = max(int((strength > 0).sum()) // 2, 1)
        rows = stronger[: count : -(-count // _SPECTRA_FOR_RECIPE)]
        recipe = self._preprocessor.recipe(
            self.scan.fids[rows].to(self.device), self._water_of(rows)
        )
        if recipe.mirrored:
            self.notes.append("The spectrum was stored mirrored, and has been flipped.")
        if self.water is not None and not recipe.eddy_currents:
            self.notes.append("Eddy-current correction made the lines worse, and was left out.")
        return recipe


def _rows(scan: Scan, mask_path: Path | None, notes: list[str]) -> Tensor:
    """The spectra to quantify."""
    if mask_path is None:
        return torch.arange(len(scan.fids))
    mask, affine = read_image(mask_path)
    if mask.shape != scan.shape[:3]:
        raise InputError(
            f"the mask has {mask.shape} voxels and the scan {scan.shape[:3]}; resample the mask to "
            "the scan's grid"
        )
    if scan.affine is not None and not np.allclose(affine, scan.affine, atol=0.1):
        notes.append("The mask's affine differs from the scan's; voxels were matched by index.")
    inside = torch.from_numpy(mask > 0).flatten()
    if not inside.any():
        raise InputError(f"the mask {mask_path} selects no voxel")
    return inside.repeat_interleave(len(scan.fids) // len(inside)).nonzero()[:, 0]
