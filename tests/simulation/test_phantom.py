from functools import cache

import pytest
import torch

from mrsbench.cli.config import build, compose
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.phantom import Phantom

SHAPE = (20, 20, 1)


@cache
def simulator(name):
    return build(compose("simulate", [f"data={name}"]).data, "data", 0).simulator


def voxels(phantom):
    return Batch.join(list(phantom.chunks()))


@pytest.mark.parametrize("name", ["mrsi3t", "slaser3t"])
def test_the_brain_keeps_to_the_protocols_ranges(name):
    phantom = Phantom(simulator(name), (8, 8, 1), seed=0)
    protocol, brain = simulator(name).protocol, voxels(phantom)[phantom.brain.flatten()]
    for values, (low, high) in [
        (brain.concentrations_mm, protocol.concentration_bounds_mm()),
        (brain.snr, protocol.snr.range),
        (brain.linewidth_hz, protocol.linewidth_hz),
    ]:
        assert ((values >= low - 1e-5) & (values <= high + 1e-5)).all()


def test_linewidth_varies_smoothly_also_from_chunk_to_chunk():
    width_hz = voxels(Phantom(simulator("mrsi3t"), SHAPE, seed=0)).linewidth_hz.reshape(SHAPE)
    known = width_hz[width_hz.isfinite()]
    assert width_hz.diff(dim=0).abs().nan_to_num().max() < 0.25 * (known.max() - known.min())


def test_voxels_outside_the_brain_hold_white_noise():
    phantom = Phantom(simulator("mrsi3t"), SHAPE, seed=0)
    outside = voxels(phantom)[~phantom.brain.flatten()]
    power = outside.fid.abs().square()
    assert power[:, :50].mean() / power[:, -50:].mean() == pytest.approx(1, abs=0.1)
    assert not outside.concentrations_mm.any()


def test_the_seed_fixes_the_spectra():
    first, again, other = (voxels(Phantom(simulator("mrsi3t"), (6, 6, 1), s)) for s in (0, 0, 1))
    assert torch.equal(first.fid, again.fid)
    assert not torch.equal(first.fid, other.fid)
