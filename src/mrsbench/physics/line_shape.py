"""How a real line departs from a Voigt line. The fit adjusts these, and the simulator draws them.

    d(t) = exp(i sum_k p_k u_k(t) + i sum_k r_k h_k(t)) (1 + sum_k c_k (exp(2 pi i f_k t) - 1))

physics/data/fit.yaml places the terms. Its times are in units of 1 / frequency_mhz, so that they
scale with the field as widths do. Each function gives its terms as [term, time].
"""

import torch
from torch import Tensor

from mrsbench.physics.signal import LONGEST_DECAY, voigt
from mrsbench.physics.tables import table, tensor_on


def phase_steps(time_s: Tensor, frequency_mhz: float) -> Tensor:
    """u_k = 1 - (1 + t / T_k) exp(-t / T_k), for eddy currents that die away.

    Each is a smooth step from 0 to 1. It starts flat, so it does not compete with phase or shift.
    """
    time_constants = tensor_on(time_s, table("fit.yaml")["distortion_times"])
    scaled = time_s.clamp(min=0) * frequency_mhz / time_constants[:, None]
    return 1 - (1 + scaled) * (-scaled.clamp(max=LONGEST_DECAY)).exp()


def ripple_bumps(time_s: Tensor, frequency_mhz: float) -> Tensor:
    """h_k, for eddy currents that ring: Gaussian bumps, each as wide as they are apart."""
    centres = tensor_on(time_s, table("fit.yaml")["ripple_times"])
    (widths,) = torch.gradient(centres)
    scaled = (time_s * frequency_mhz - centres[:, None]) / widths[:, None]
    return (-scaled.square().clamp(max=LONGEST_DECAY)).exp()


def side_line_moves(time_s: Tensor, frequency_mhz: float) -> Tensor:
    """exp(2 pi i f_k t) - 1: the change when a poor shim moves a line by f_k, area and all."""
    ppm = tensor_on(time_s, table("fit.yaml")["side_lines_ppm"])
    return voigt(time_s, ppm * frequency_mhz) - 1


def phase_factor(angle_rad: Tensor) -> Tensor:
    """exp(i angle)."""
    return torch.complex(angle_rad.cos(), angle_rad.sin())
