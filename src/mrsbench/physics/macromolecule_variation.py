"""How one brain's macromolecules depart from their table. The fit and the simulator share it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.macromolecules import LineTable
from mrsbench.physics.signal import voigt
from mrsbench.physics.tables import table


def variation_fids(lines: LineTable, acquisition: Acquisition) -> Tensor:
    """Departures [departure, time] that add to the sum of `lines` with standard normal weights.

    They have no shim, like the lines themselves. physics/data/fit.yaml gives their sizes.
    """
    if lines.area_sd is None:
        return _humps(lines, acquisition, table("fit.yaml")["macromolecules"]["humps"])
    sd = table("fit.yaml")["macromolecules"]["of_species"]
    fids, mhz = lines.line_fids(acquisition), acquisition.frequency_mhz
    # Derivatives by a shift in ppm, and by a Lorentzian width in ppm.
    time_s = acquisition.time_s() + acquisition.delay_s
    shifted, widened = 2j * torch.pi * mhz * time_s * fids, -torch.pi * mhz * time_s * fids
    each_line = [
        sd["area_factor"] * lines.area_sd[:, None] * fids,
        sd["own_shift_ppm"] * shifted,
        sd["own_phase_rad"] * 1j * fids,
    ]
    together = [
        sd["shift_ppm"] * shifted.sum(0),
        sd["width_ppm"] * widened.sum(0),
        sd["slow_lines"] * fids[lines.ppm > sd["slow_lines_from_ppm"]].sum(0),
    ]
    return torch.cat([*each_line, torch.stack(together), _humps(lines, acquisition, sd["humps"])])


def _humps(lines: LineTable, acquisition: Acquisition, sizes: Sequence[Sequence[float]]) -> Tensor:
    """Evenly spaced humps in phase, each a share of the macromolecules around it.

    They owe nothing to the table's own lines, so they also fill its gaps and move its peaks.
    """
    row, mhz = table("fit.yaml")["macromolecules"], acquisition.frequency_mhz
    time_s, reach = acquisition.time_s() + acquisition.delay_s, row["envelope_ppm"]
    humps = []
    for width_ppm, sd in sizes:
        ppm = torch.arange(row["ppm"][0], row["ppm"][1], width_ppm / 2)
        nearness = (-(((ppm[:, None] - lines.ppm) / reach) ** 2)).exp()
        areas = sd * (nearness @ lines.areas_at(acquisition)) * width_ppm / (2 * reach)
        humps.append(areas[:, None] * voigt(time_s, offset_hz(ppm, mhz), 0.0, width_ppm * mhz))
    return torch.cat(humps)
