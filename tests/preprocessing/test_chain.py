import pytest
import torch

from mrsbench import InputError
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.averaging import average
from mrsbench.preprocessing.chain import Preprocessor, Recipe, WaterScan
from mrsbench.preprocessing.coils import coil_weights, combine_coils
from mrsbench.preprocessing.referencing import ReferenceSearch
from mrsbench.preprocessing.water_removal import remove_water


def likeness(a, b):
    return float(torch.vdot(a, b).abs() / (a.norm() * b.norm()))


def test_coils_are_combined_at_the_best_possible_snr(brain):
    sensitivity = torch.tensor([1, -0.6j, -0.3, 0.1 + 0.2j])
    colouring = torch.tensor(
        [[3.0, 0, 0, 0], [0.5, 1, 0, 0], [0, 0.4, 0.3, 0], [0, 0, 0, 1]]
    ).cfloat()
    fids = sensitivity[:, None] * brain.fid(0) + colouring @ brain.noise(1.0, 4)
    weights = coil_weights(fids[None, None])
    snr = (weights[0] @ sensitivity).abs() / (weights[0] @ colouring).norm()
    assert snr > 0.98 * torch.linalg.solve(colouring, sensitivity).norm()
    assert likeness(combine_coils(fids[None, None], weights)[0, 0], brain.fid(0)) > 0.99


def test_drifting_transients_are_aligned(brain):
    drift = voigt(brain.acquisition.time_s(), torch.linspace(-6, 6, 8), phase_rad=torch.arange(8.0))
    fids = brain.fid(0) * drift + brain.noise(3.0, 8)
    mean = average(fids[None], brain.acquisition)[0]
    assert torch.isclose(mean[:400].abs().sum(), brain.fid(0)[:400].abs().sum(), rtol=0.03)
    assert fids.mean(0)[:400].abs().sum() < 0.7 * mean[:400].abs().sum()


def test_noise_is_not_aligned_into_a_signal(brain):
    noise = brain.noise(1.0, 1, 16)
    torch.testing.assert_close(average(noise, brain.acquisition), noise.mean(1))


def test_residual_water_goes_and_the_metabolites_stay(brain):
    wet = brain.fid() + 3000j * brain.line(4.66, 3) - 1500 * brain.line(4.72, 8)
    band = brain.acquisition.band(0.5, 4.0)
    clean, before, after = (
        to_spectrum(fid)[band]
        for fid in (brain.fid(), wet, remove_water(wet[None], brain.acquisition)[0])
    )
    assert (before - clean).abs().max() > 0.5 * clean.abs().max()
    assert (after - clean).abs().max() < 0.03 * clean.abs().max()


@pytest.mark.parametrize("without", [{}, {"NAA": 0, "NAAG": 0, "GPC": 5}])
@pytest.mark.parametrize("shift_ppm", [-0.3, 0.19])
def test_the_reference_is_found_also_without_naa(brain, without, shift_ppm):
    found = ReferenceSearch(brain.basis)(-1j * brain.fid(4, 4.65 + shift_ppm, **without)[None])
    assert found.shift_hz / 123.2 == pytest.approx(shift_ppm, abs=0.011)
    assert found.phase_rad == pytest.approx(-1.57, abs=0.3)


def test_the_water_scan_undoes_eddy_currents_and_gives_its_amplitude(brain):
    eddy = (6j * -torch.expm1(-brain.acquisition.time_s() / 0.06)).exp()
    fids = (brain.fid(0.1) * eddy)[None, None, None]
    water = WaterScan((brain.water() * eddy)[None, None, None], brain.acquisition)
    chain = Preprocessor(brain.basis)
    assert chain.recipe(fids, water) == Recipe(eddy_currents=True)
    clean = chain(fids, Recipe(eddy_currents=True), water)
    assert (
        likeness(clean.fid[0], brain.fid(0)) > 0.999 > 0.9 > likeness(fids.flatten(), brain.fid(0))
    )
    assert clean.water == pytest.approx(72_000, rel=0.005)


def test_water_with_other_coils_is_refused(brain):
    water = WaterScan(brain.water().expand(1, 1, 4, -1), brain.acquisition)
    with pytest.raises(InputError, match="4 coil channels"):
        Preprocessor(brain.basis).recipe(brain.fid()[None, None, None], water)
