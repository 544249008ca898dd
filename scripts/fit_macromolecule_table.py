"""Fit a macromolecule table to a measured metabolite-nulled FID, and print it.

    python scripts/fit_macromolecule_table.py rat_9p4t rat_9p4t_steam.csv --lorentz-hz 15
    python scripts/fit_macromolecule_table.py measured_3t human_3t_steam.csv --lorentz-hz 3 --lines

Only the groups' areas are fitted, unless --lines frees each line's position, width and area.
"""

import argparse
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import least_squares

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.macromolecules import LineTable, line_table
from mrsbench.physics.signal import voigt

# Keeps a line from fitting the narrow remains of metabolites.
NARROWEST_PPM = 0.11


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("csv", type=Path)
    parser.add_argument("--lorentz-hz", type=float, required=True, help="shim, less the basis")
    parser.add_argument("--lines", action="store_true")
    flags = parser.parse_args()
    mhz, bandwidth_hz = map(float, re.findall(r"=([\d.]+)", flags.csv.read_text()))
    fid = torch.from_numpy(np.loadtxt(flags.csv, delimiter=",") @ [1, 1j])
    acquisition = Acquisition(mhz, bandwidth_hz, len(fid))
    table, band, time_s = line_table(flags.table), acquisition.band(0.3, 4.45), acquisition.time_s()
    areas = to_spectrum(torch.stack([table.line_fids(acquisition).sum(0), fid]))[:, band].real.sum(
        1
    )
    fid = fid * areas[0] / areas[1]

    def changed(x: np.ndarray) -> LineTable:
        area, ppm, width = torch.tensor(x[2:]).float().reshape(3, -1)
        if not flags.lines:
            return replace(table, area=table.area * area[table.group].exp())
        width_ppm = (table.width_ppm * width.exp()).clamp(min=NARROWEST_PPM)
        return LineTable(
            table.groups, table.group, table.ppm + 0.05 * ppm, width_ppm, table.area * area.exp()
        )

    def misfit(x: np.ndarray) -> np.ndarray:
        """Relative to the measurement, followed by a slight pull towards the table."""
        measured = to_spectrum(fid * voigt(time_s, x[0] * mhz, 0, 0, x[1]))[band].real
        lines = changed(x).line_fids(acquisition).sum(0) * voigt(time_s, 0, flags.lorentz_hz)
        residual = (measured - to_spectrum(lines)[band].real) / measured.norm()
        return np.r_[residual.numpy(), 0.005 * x[2:]]

    # SciPy's difference step is relative, so the search runs about 1 and not 0.
    start = np.ones(2 + 3 * len(table.ppm))
    best = least_squares(lambda x: misfit(x - 1), start, diff_step=1e-3).x - 1
    residual = np.linalg.norm(misfit(best)[: band.stop - band.start])
    print(f"# relative residual {residual:.2f}, after a shift of {best[0]:+.3f} ppm")
    show(changed(best), mhz)


def show(table: LineTable, mhz: float) -> None:
    areas = torch.zeros(len(table.groups)).index_add(0, table.group, table.area)
    for index, (name, area) in enumerate(zip(table.groups, areas / areas.max(), strict=True)):
        own = table.group == index
        heights = table.area[own] / table.width_ppm[own]
        lines = zip(table.ppm[own], table.width_ppm[own], heights / heights.max(), strict=True)
        listed = ", ".join(f"[{p:.2f}, {w * mhz:.0f}, {h:.2g}]" for p, w, h in lines)
        print(f"    {name}: {{area: {area:.2f}, lines: [{listed}]}}")


if __name__ == "__main__":
    main()
