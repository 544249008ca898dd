"""The protocol of Rizzo's section 2.1.1."""

import math
from dataclasses import replace
from functools import cache

import pytest
import torch

from mrsbench.cli.config import build, compose
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.measures import linewidth_hz
from mrsbench.physics.signal import voigt
from mrsbench.simulation.ranges import seeded


@cache
def simulator(water=True):
    overrides = ["data=slaser3t", f"data.protocol.water_reference.present={water}"]
    return build(compose("train", overrides).data, "data", 0).simulator


def test_snr_is_the_waters_first_point_over_the_noise_in_time():
    batch = simulator().fixed_set(32, "test", 0)
    noise = batch.fid[:, 2048:].real.std(1)
    assert torch.allclose(2 * 64.5 / noise, batch.snr, rtol=0.07)


def test_switching_the_reference_off_removes_its_peak_and_nothing_else():
    with_water, without = (simulator(water).fixed_set(4, "test", 0) for water in (True, False))
    assert torch.equal(with_water.concentrations_mm, without.concentrations_mm)
    water, acquisition = with_water.fid - without.fid, simulator().protocol.acquisition
    assert torch.allclose(water[:, 0].abs(), torch.tensor(2 * 64.5), rtol=1e-3)
    assert water[:, 3072:].abs().max() < 0.01
    width_hz = linewidth_hz(water, acquisition, 0.5, 0.1)
    assert torch.allclose(width_hz, with_water.linewidth_hz, rtol=0.03)


def test_the_shim_is_gaussian_from_2_to_5_hz():
    signal = simulator().draw(1000, seeded("test", 0)).signal
    assert not signal.lorentz_hz.any()
    ends = [float(end) for end in signal.gauss_hz.aminmax()]
    assert ends == pytest.approx([2, 5], abs=0.03)


@pytest.mark.parametrize(
    ("name", "ppm", "t2_ms"),
    [("NAA", 2.008, 289), ("tCr", 3.028, 169), ("Gly", 3.548, 185)],
)
def test_singlets_decay_with_their_own_t2(name, ppm, t2_ms):
    basis = simulator().basis.select([name])
    grid = replace(basis.acquisition, points=400)
    probe = voigt(grid.time_s(), offset_hz(ppm, grid.frequency_mhz)).conj()
    probe *= torch.hann_window(grid.points)
    early, late = (abs((basis.fids[0, at : at + 400] * probe).sum()) for at in (0, 400))
    assert 100 / math.log(early / late) == pytest.approx(t2_ms, rel=0.03)
