"""Fit the macromolecules of physics/data/measured_macromolecules.yaml, and print that file.

    python scripts/fit_macromolecules.py FOLDER [--figure fits.png]

FOLDER holds the public metabolite-nulled scans that `_MEANS` and `_SERIES` name. All are fitted at
once by the lines of `physics.macromolecules`. Each scan has its own shift, phase, water and remains
of metabolites, and each voxel its own shim and its own departure from every line's area. The other
scans in that folder are kept for the `independent` track, and must not be added here.
"""

import argparse
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from mrsbench.fitting.band import as_complex, as_real
from mrsbench.fitting.nulled import remains, surroundings
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz, to_spectrum
from mrsbench.physics.macromolecules import Decay, LineTable
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.water_removal import remove_water

# Each file's TE in ms, and whether it is a rodent's.
_MEANS = {
    "human_4t_steam.csv": (4, False),
    "human_7t_steam.csv": (6, False),
    "human_9p4t_slaser.csv": (24, False),
    "rat_9p4t_steam.csv": (2, True),
    "rat_14p1t_special.csv": (2.8, True),
}
_DISTORTED = "human_9p4t_slaser.csv"  # in its baseline
# The other three volunteers share some of their occipital scans, so they stay together.
_SERIES, _VOLUNTEERS = "human_3t_slaser_te_series.h5", (0, 1, 3)
# Where the search starts: ppm, width in ppm, area and coupled neighbours. The places are those of
# the peaks at high field. Methyl groups below 1.5 ppm have one neighbour.
_START = torch.tensor(
    [
        [0.90, 0.08, 20, 1], [0.93, 0.2, 10, 1], [1.21, 0.09, 10, 1], [1.39, 0.09, 15, 1],
        [1.45, 0.25, 12, 2], [1.67, 0.14, 22, 2], [1.88, 0.14, 16, 2], [2.02, 0.05, 3, 0],
        [2.05, 0.16, 26, 2], [2.26, 0.09, 12, 2], [2.36, 0.14, 8, 2], [2.55, 0.12, 5, 2],
        [2.70, 0.12, 6, 2], [2.90, 0.16, 5, 2], [2.99, 0.07, 7, 2], [3.21, 0.08, 6, 2],
        [3.32, 0.14, 2, 2], [3.58, 0.18, 5, 2], [3.77, 0.14, 8, 2], [3.95, 0.14, 12, 2],
        [4.28, 0.15, 10, 2],
    ]
)  # fmt: skip
_RANGE_PPM = (0.3, 4.35)
# Macromolecules have died by then, at any field.
_DURATION_S = 0.16
# Of a scan's highest point. It stands for the errors of the model more than for noise.
_ERROR = 0.015
# The makers of the group means took out all but this share of the usual water and offset.
_LEFT_IN_MEANS = 0.05
_ITERATIONS = 900
# The table's scale. With it the human scans of the public data have an amplitude near 1.
_AREA_BELOW_1_PPM_MM = 80


@dataclass(frozen=True)
class Voxel:
    """One place in a brain or one group's mean, at one or more echo times."""

    name: str
    grid: Acquisition
    te_ms: list[float]
    fids: Tensor  # [echo time, time]
    rodent: bool = False

    def spectrum(self, fids: Tensor) -> Tensor:
        return to_spectrum(fids)[..., self.grid.band(*_RANGE_PPM)]


def read_voxels(folder: Path) -> list[Voxel]:
    def voxel(name: str, fids: np.ndarray, mhz: float, hz: float, **more: object) -> Voxel:
        full = Acquisition(mhz, hz, fids.shape[-1])
        dry = remove_water(torch.from_numpy(fids / np.abs(fids).max()).cfloat(), full)
        grid = replace(full, points=round(_DURATION_S * hz))
        return Voxel(name, grid, fids=dry[:, : grid.points], **more)

    voxels = []
    for name, (te_ms, rodent) in _MEANS.items():
        mhz, hz = map(float, re.findall(r"=([\d.]+)", (folder / name).read_text()))
        fid = np.loadtxt(folder / name, delimiter=",") @ [1, 1j]
        voxels.append(voxel(name, fid[None], mhz, hz, te_ms=[te_ms], rodent=rodent))
    with h5py.File(folder / _SERIES) as file:
        mhz, hz = float(file.attrs["frequency_mhz"]), float(file.attrs["bandwidth_hz"])
        for volunteer in _VOLUNTEERS:
            for region, fids in enumerate(file["fid"][volunteer]):
                name = f"volunteer {volunteer}, region {region}"
                voxels.append(voxel(name, fids, mhz, hz, te_ms=file["te_ms"][()].tolist()))
    return voxels


class Standardised(nn.Module):
    """Parameters that each have a standard normal prior, so that the penalty is their square."""

    def __init__(self, **shapes: int) -> None:
        super().__init__()
        self.z = nn.ParameterDict({name: torch.zeros(size) for name, size in shapes.items()})


class Lines(Standardised):
    def __init__(self) -> None:
        each = dict.fromkeys(["ppm", "width", "area", "rodent", "t2", "coupling"], len(_START))
        super().__init__(**each, reference=1, all_t2=1, exponent=1)

    @property
    def reference_ppm(self) -> Tensor:
        """What the lines' places lack, by the remains of creatine and NAA, which lie exactly."""
        return 0.03 * self.z["reference"]

    def table(self, rodent: bool) -> LineTable:
        z, (ppm, width_ppm, area, neighbours) = self.z, _START.T
        t2_ms = 32 * (0.3 * z["all_t2"] + 0.25 * z["t2"]).exp()
        coupling_hz = 5 * (0.25 * z["coupling"]).exp() * (neighbours > 0)
        decay = Decay(t2_ms, coupling_hz, neighbours, 0.3 + 0.2 * z["exponent"])
        area = area * (0.7 * z["area"] + 0.25 * rodent * z["rodent"]).exp()
        width_ppm = width_ppm * (0.3 * z["width"]).exp()
        return LineTable((), ppm, ppm + 0.02 * z["ppm"], width_ppm, area, decay)


class VoxelFit(Standardised):
    AREA_SD = 0.15

    def __init__(self, voxel: Voxel, lines: LineTable) -> None:
        scans = len(voxel.te_ms)
        super().__init__(
            area=len(_START), shim=2, shift=scans, phase=scans, gain=scans, scale=1, voxel_shift=1
        )
        self.voxel, self.time_s = voxel, voxel.grid.time_s()
        self.remains, self.surroundings = remains(voxel.grid), surroundings(voxel.grid)
        if voxel.name == _DISTORTED:
            broad = voigt(
                self.time_s,
                offset_hz(torch.arange(5.0), voxel.grid.frequency_mhz),
                2 * voxel.grid.frequency_mhz,
            )
            self.surroundings = torch.cat([self.surroundings, broad, 1j * broad])
        elif scans == 1:
            self.surroundings = _LEFT_IN_MEANS * self.surroundings
        # The start of the scale and the phases is a projection on the lines, once faded in.
        faded = (self.time_s / 0.002).clamp(max=1)
        with torch.no_grad():
            model = voxel.spectrum(self._macromolecules(lines) * self._shim())
            ours = voxel.spectrum(self._macromolecules(lines) * self._shim() * faded)
            match = (voxel.spectrum(voxel.fids * faded) * ours.conj()).sum(1)
        self.first_phase = match.angle()
        self.first_scale = ours[0].abs().square().sum() / match[0].abs()
        # A series counts for as much as two scans, since its errors repeat from TE to TE.
        self.error = _ERROR * model.abs().max() * math.sqrt(max(scans / 2, 1))

    def forward(self, lines: Lines) -> tuple[Tensor, Tensor, Tensor]:
        """The cleaned spectra and their model, each [TE, point], and the objective."""
        z, voxel = self.z, self.voxel
        shift_hz = 0.03 * voxel.grid.frequency_mhz * (z["shift"] / 3 + z["voxel_shift"])
        turn = voigt(self.time_s, -shift_hz, phase_rad=-self.first_phase - 0.5 * z["phase"])
        gain = self.first_scale * (0.03 * z["gain"] + 0.3 * z["scale"]).exp()
        data = voxel.spectrum(voxel.fids * turn * gain[:, None])
        macromolecules = self._macromolecules(lines.table(voxel.rodent))
        model = voxel.spectrum(macromolecules * self._shim())
        # The linear parameters are solved for, by ridge regression.
        to_lines = voigt(self.time_s, -lines.reference_ppm * voxel.grid.frequency_mhz)
        others = torch.cat([self.remains * to_lines * self._shim(), self.surroundings])
        rows = as_real(voxel.spectrum(others * macromolecules[0, 0].real.detach())) / self.error
        rows, residual = rows.double(), as_real(data - model).double() / self.error
        gram = rows @ rows.T + torch.eye(len(rows))
        weights = torch.linalg.solve(gram, rows @ residual.T).T
        left = residual - weights @ rows
        cleaned = model + as_complex(left.float()) * self.error
        return cleaned, model, left.square().sum() + weights.square().sum()

    def _macromolecules(self, lines: LineTable) -> Tensor:
        own = replace(lines, area=lines.area * (self.AREA_SD * self.z["area"]).exp())
        grid, assumed = self.voxel.grid, own.decay
        undecayed = replace(own, decay=None).line_fids(grid)
        decays = torch.stack([assumed(replace(grid, te_ms=te)) for te in self.voxel.te_ms])
        return (undecayed * decays).sum(1)

    def _shim(self) -> Tensor:
        """A good shim, which the width of creatine's remains helps to fix."""
        lorentz_ppm, gauss_ppm = torch.tensor([0.015, 0.025]) * (0.25 * self.z["shim"]).exp()
        mhz = self.voxel.grid.frequency_mhz
        return voigt(self.time_s, 0.0, lorentz_ppm * mhz, gauss_ppm * mhz)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--figure", type=Path)
    flags = parser.parse_args()
    lines = Lines()
    fits = nn.ModuleList(VoxelFit(v, lines.table(v.rodent)) for v in read_voxels(flags.folder))
    parameters = [*lines.parameters(), *fits.parameters()]
    optimizer = torch.optim.LBFGS(parameters, max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimizer.zero_grad()
        total = sum(fit(lines)[2] for fit in fits)
        total = total + sum(z.square().sum() for z in parameters)
        total.backward()
        return total

    optimizer.step(objective)
    with torch.no_grad():
        show(lines, fits)
        if flags.figure:
            draw(lines, fits).savefig(flags.figure)


def show(lines: Lines, fits: nn.ModuleList) -> None:
    human, rodent = lines.table(False), lines.table(True)
    areas = [t.area * _AREA_BELOW_1_PPM_MM / t.area[t.ppm < 1].sum() for t in (human, rodent)]
    departures = torch.stack([VoxelFit.AREA_SD * fit.z["area"] for fit in fits])
    decay = human.decay
    print("# Written by scripts/fit_macromolecules.py; physics/macromolecules.py has the equation.")
    print("# Fitted to metabolite-nulled scans: group means at 4 to 14.1 T from Cudalbu et al.'s")
    print("# consensus collection (BSD-3), and a 3 T series of echo times from Landheer, Gajdošík,")
    print("# Treacy and Juchem, Magn Reson Med 2020;84:2327. Areas are in mM of protons at TE 0.")
    print(f"t2_field_exponent: {float(decay.field_exponent):.2f}")
    print("columns: [ppm, width_ppm, t2_ms, coupling_hz, neighbours, human, rodent, area_sd]")
    print("lines:")
    ppm = human.ppm + lines.reference_ppm
    columns = ppm, human.width_ppm, decay.t2_ms, decay.coupling_hz, decay.neighbours, *areas
    columns = *columns, departures.square().mean(0).sqrt()
    for row in torch.stack(columns, dim=1).tolist():
        print("  - [{:.3f}, {:.3f}, {:.1f}, {:.1f}, {:.0f}, {:.2f}, {:.2f}, {:.2f}]".format(*row))


def draw(lines: Lines, fits: nn.ModuleList) -> Figure:
    figure = Figure(figsize=(15, 13), layout="constrained")
    for panel, fit in zip(figure.subplots(4, 3).flat, fits, strict=False):
        voxel = fit.voxel
        ppm = voxel.grid.ppm()[voxel.grid.band(*_RANGE_PPM)]
        cleaned, model, _ = fit(lines)
        panel.plot(ppm, cleaned[::2].real.T, "k", linewidth=0.7)
        panel.plot(ppm, model[::2].real.T, "r", linewidth=0.9)
        panel.set(title=voxel.name, xlim=_RANGE_PPM[::-1], xlabel="ppm", yticks=[])
    return figure


if __name__ == "__main__":
    main()
