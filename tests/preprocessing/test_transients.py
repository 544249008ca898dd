"""From a scanner's transients to their average, judged against the FID that they were made of."""

import math
from dataclasses import replace

import pytest
import torch

from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.averaging import align
from mrsbench.preprocessing.chain import Preprocessor, Recipe, WaterScan

STEPS = torch.arange(32)
SIGNS = (-1.0) ** STEPS[:, None]


@pytest.fixture(scope="module")
def short(brain):
    return brain.on(points=1024)


@pytest.fixture(scope="module")
def cleaned(short):
    """`cleaned(fids [average, time])` is the recipe and the result."""

    def clean(fids, sequence="press", water=None):
        acquisition = replace(short.acquisition, sequence=sequence)
        chain = Preprocessor(replace(short.basis, acquisition=acquisition))
        fids = fids[None, :, None] if fids.ndim == 2 else fids[None]
        water = None if water is None else WaterScan(water[None, :, None], acquisition)
        recipe = chain.recipe(fids, water)
        return recipe, chain(fids, recipe, water)

    return clean


def noise_for(short, snr, count=32, seed=0):
    """Noise against which the highest peak of one transient has this SNR."""
    height = to_spectrum(short.fid(0))[short.acquisition.band(1.8, 4.1)].real.max()
    return short.noise(height / snr / math.sqrt(512), count, seed=seed)


def share_of_truth(short, clean):
    """Of the narrow lines, which misalignment lowers first."""
    time_s = short.acquisition.time_s()
    truth = short.fid(0) * voigt(time_s, torch.linspace(-2, 2, 9))
    weighted = (truth * time_s.clamp(max=0.03)).conj()
    return float((weighted @ clean.fid[0]).abs().max() / (weighted[0] @ truth[0]).abs())


def shifted(short, shift_hz, phase_rad=0.0):
    return voigt(short.acquisition.time_s(), shift_hz, phase_rad=phase_rad)


def indices(mask):
    return mask[0].nonzero().flatten().tolist()


@pytest.mark.parametrize("snr", [1, 3, 30, 3000])
@pytest.mark.parametrize("seed", range(2))
def test_good_transients_are_all_kept_as_they_are(short, cleaned, snr, seed):
    jitter = torch.randn(4, 32, generator=torch.Generator().manual_seed(seed))
    water = 1000 * (jitter[2] + 1j * jitter[3])[:, None] * short.line(4.66, 6)
    fids = (short.fid(0) + water) * shifted(short, 0.5 * jitter[0], 0.1 * jitter[1])
    recipe, clean = cleaned(fids + noise_for(short, snr, seed=seed))
    assert recipe == Recipe()
    assert indices(clean.corrupted) == indices(clean.unsuppressed) == []


@pytest.mark.parametrize(("jump_hz", "snr"), [(20, 30), (22, 3), (-45, 30), (20, 1.2)])
def test_a_jump_is_aligned_and_reported(short, cleaned, jump_hz, snr):
    drift_hz = jump_hz * (STEPS >= 16)
    fids = (short.fid(0) + 300 * short.line(4.66, 6)) * shifted(short, drift_hz)
    _, clean = cleaned(fids + noise_for(short, snr))
    assert share_of_truth(short, clean) == pytest.approx(1, abs=0.2 / snr + 0.01)
    assert (clean.drift_hz[0] - drift_hz).square().mean().sqrt() < 0.05 + 5 / snr


def test_faint_transients_without_water_are_aligned_in_blocks(short):
    fids = short.fid(0) * shifted(short, 20.0 * (STEPS >= 16)) + noise_for(short, 2)
    drift_hz = align(fids[None], short.acquisition).drift_hz[0]
    assert (drift_hz[16:] - drift_hz[:16]).mean() == pytest.approx(20, abs=1.5)
    assert len(drift_hz.unique()) < 32


@pytest.mark.parametrize(("step_rad", "cycle"), [(math.pi, 2), (math.pi / 2, 4)])
def test_a_faint_phase_cycle_adds_up(short, cleaned, step_rad, cycle):
    fids = short.fid(0) * shifted(short, 0, step_rad * torch.arange(64))
    recipe, clean = cleaned(fids + noise_for(short, 1.2, 64))
    assert (recipe.cycle, recipe.phase_step_rad) == (cycle, pytest.approx(step_rad))
    assert share_of_truth(short, clean) == pytest.approx(1, abs=0.15)
    assert "degrees" in recipe.notes[0]


@pytest.mark.parametrize("sequence", ["special", "press"])
@pytest.mark.parametrize("column", ["lipid", "brain", "weak"])
def test_isis_pairs_are_summed_before_they_are_aligned(short, cleaned, sequence, column):
    outside = {
        "lipid": 3j * short.fid(0, ppm=4.72) + 5000 * short.line(1.3, 40),
        "brain": 4 * short.fid(0),
        "weak": 0.5 * short.fid(0, ppm=4.7),
    }[column]
    fids = (short.fid(0) + SIGNS * outside) * shifted(short, STEPS // 2 * 0.5)
    recipe, clean = cleaned(fids + noise_for(short, 10), sequence)
    assert (recipe.cycle, recipe.phase_step_rad) == (2, 0)
    assert "ISIS" in recipe.notes[0]
    assert indices(clean.corrupted) == []
    assert clean.drift_hz[0, -1] - clean.drift_hz[0, 0] == pytest.approx(7.5, abs=0.5)
    assert share_of_truth(short, clean) == pytest.approx(1, abs=0.04)


def test_a_longer_cycle_is_found_and_a_broken_one_dropped_whole(short, cleaned):
    steps = SIGNS + 0.7j * (-1.0) ** (STEPS[:, None] // 2) + 0.5 * (-1.0) ** (STEPS[:, None] // 4)
    fids = short.fid(0) + 3 * steps * short.fid(0, ppm=4.72) + noise_for(short, 10)
    fids[9, 100] = torch.nan
    recipe, clean = cleaned(fids[:-2])
    assert recipe.cycle == 8
    assert indices(clean.corrupted) == [*range(8, 16), *range(24, 30)]
    assert share_of_truth(short, clean) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("count", [2, 8])
def test_the_water_of_isis_is_summed_too(short, cleaned, count):
    fids = short.fid(0) * (1 + 3 * SIGNS) + noise_for(short, 10)
    _, clean = cleaned(fids, water=short.water() * (1 + 3 * SIGNS[:count]))
    assert clean.water == pytest.approx(72_000, rel=0.01)


def test_breathing_in_time_with_the_sequence_is_no_cycle(short, cleaned):
    fids = short.fid(0) * shifted(short, 3 * SIGNS[:, 0], 0.2 * SIGNS[:, 0])
    recipe, clean = cleaned(fids + noise_for(short, 10))
    assert recipe.cycle == 1
    assert clean.drift_hz[0].diff().abs().mean() == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize("rows", [[0, 1, 30, 31], list(range(0, 32, 2)), list(range(20))])
def test_unsuppressed_transients_are_taken_out(short, cleaned, rows):
    fids = short.fid(0) + noise_for(short, 20)
    fids[rows] += short.water()
    recipe, clean = cleaned(fids)
    assert (indices(clean.unsuppressed), indices(clean.corrupted), recipe.cycle) == (rows, [], 1)
    assert share_of_truth(short, clean) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("fault", ["motion", "lipid", "burst", "spike", "nan"])
def test_corrupted_transients_are_dropped(short, cleaned, fault):
    rows = list(range(24, 32)) if fault == "motion" else [7, 20]
    fids = short.fid(0).repeat(32, 1)
    if fault == "motion":
        fids[rows] *= 0.5 * short.line(width_hz=10)
    elif fault == "lipid":
        fids[rows] += 800 * short.line(1.3, 30)
    elif fault == "burst":
        fids[rows] += noise_for(short, 1, 2, seed=1)
    else:
        fids[rows, 600] = 3000 if fault == "spike" else torch.nan
    coils = torch.tensor([[0.8], [0.6j]]) * fids[:, None]
    _, clean = cleaned(coils + noise_for(short, 20, 64).view(32, 2, -1))
    assert (indices(clean.corrupted), indices(clean.unsuppressed)) == (rows, [])
    assert indices(clean.drift_hz.isnan()) == rows
    assert share_of_truth(short, clean) == pytest.approx(1, abs=0.02)


def test_a_weak_run_is_found_where_noise_hides_each_transient(short, cleaned):
    fids = short.fid(0) * (1 - 0.4 * (STEPS[:, None] >= 20))
    _, clean = cleaned(fids + noise_for(short, 4))
    assert clean.corrupted[0, 20:].sum() >= 9
    assert not clean.corrupted[0, :16].any()


def test_each_spectrum_of_a_batch_is_treated_as_if_alone(short):
    fids = short.fid(0) * shifted(short, STEPS * 0.3)
    batch = torch.stack([fids + noise_for(short, 30), fids + noise_for(short, 2), 0 * fids])
    together = align(batch, short.acquisition).mean()
    alone = torch.cat([align(each[None], short.acquisition).mean() for each in batch])
    torch.testing.assert_close(together, alone, atol=0.01, rtol=1e-3)
