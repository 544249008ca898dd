"""Fit the group areas of a macromolecule table to a measured metabolite-nulled FID.

python scripts/fit_macromolecules.py rat_9p4t rat_9p4t_steam.csv --lorentz-hz 15
python scripts/fit_macromolecules.py measured_3t human_3t_steam.csv --lorentz-hz 5
"""

import argparse
import itertools
import re
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import nnls

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.macromolecules import line_table
from mrsbench.physics.signal import voigt


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("csv", type=Path)
    parser.add_argument("--lorentz-hz", type=float, required=True, help="the scan's own broadening")
    arguments = parser.parse_args()
    frequency_mhz, bandwidth_hz = re.findall(r"=([\d.]+)", arguments.csv.read_text())
    fid = torch.from_numpy(np.loadtxt(arguments.csv, delimiter=",") @ [1, 1j])
    acquisition = Acquisition(float(frequency_mhz), float(bandwidth_hz), len(fid))
    table, band = line_table(arguments.table), acquisition.band(0.3, 4.45)
    groups = table.group_fids(acquisition) * voigt(acquisition.time_s(), 0, arguments.lorentz_hz)
    columns = to_spectrum(groups / groups[:, :1])[:, band].real.T.numpy()

    fits = []
    for shift_ppm, phase_rad in itertools.product(np.r_[-0.06:0.06:25j], np.r_[-0.5:0.5:21j]):
        turn = voigt(acquisition.time_s(), shift_ppm * acquisition.frequency_mhz, 0, 0, phase_rad)
        measured = to_spectrum(fid * turn)[band].real.numpy()
        areas, residual = nnls(columns, measured)
        fits.append((residual / np.linalg.norm(measured), shift_ppm, areas))
    residual, shift_ppm, areas = min(fits, key=lambda fit: fit[0])
    print(f"relative residual {residual:.2f}, after a shift of {shift_ppm:+.3f} ppm")
    for name, area in zip(table.groups, areas / areas.max(), strict=True):
        print(f"{name}: {area:.2f}")


if __name__ == "__main__":
    main()
