"""A network gets most spectra with no fit or a rough one, and they are flagged as by a full one."""

from types import SimpleNamespace

import pytest
import torch

import mrsbench
from mrsbench.fitting.ghosts import without_ghosts
from mrsbench.methods.posterior.learning import learn_inspection
from mrsbench.quantification.pipeline import estimate
from mrsbench.quantification.quality import judge
from mrsbench.quantification.quantifier import Quantifier
from mrsbench.simulation.simulator import Simulator
from mrsbench.training.checkpoints import start_from


@pytest.fixture(scope="module")
def quantifier(brain):
    return Quantifier(brain.basis, mrsbench.load_estimator("posterior"))


@pytest.fixture(scope="module")
def uninspected(brain, tmp_path_factory):
    """With a model file as earlier releases stored it."""
    model, path = mrsbench.load_estimator("posterior"), tmp_path_factory.mktemp("old") / "model"
    model.inspection = None
    model.save(str(path))
    return Quantifier(brain.basis, mrsbench.load_estimator(path))


@pytest.mark.parametrize("which", ["quantifier", "uninspected"])
def test_only_doubtful_spectra_are_fitted_in_full_and_all_keep_their_flags(which, request, brain):
    quantifier = request.getfixturevalue(which)
    time_s = brain.acquisition.time_s()
    echo = 30 * (-(((time_s - 0.15) / 0.02) ** 2)).exp() * brain.line(1.7).sgn()
    spoiled = {
        "ghost": brain.fid(3) + echo,
        "lipid": brain.fid(3) + 400 * brain.line(1.3, 25),
        "no_signal": brain.noise(3.0),
        "no_tcr": brain.fid(3, Cr=0, PCr=0),
        "poor_fit": brain.fid(3) + 40 * brain.line(2.75),
        "outside_training": brain.fid(3) * brain.line(width_hz=20),
    }
    plain = [1j * brain.fid(3, ppm=4.8), 1e-6 * brain.fid(8, NAA=5)]
    fid = torch.stack([*plain, *spoiled.values()])
    aligned = quantifier.fit(fid)
    assert aligned.glanced.tolist() == [which == "quantifier"] * 2 + [False] * len(spoiled)
    assert (aligned.finished | aligned.ghost_removed).tolist() == [0, 0] + [1] * len(spoiled)

    def to_the_end(fid):
        return quantifier.cascade.finish(fid, quantifier.fitter(fid))

    whole = quantifier.scaled(without_ghosts(quantifier.fitter, to_the_end(fid), to_the_end), None)
    direct, slow = (estimate(quantifier, each, judge(each)) for each in (aligned, whole))
    for name, raised in slow.quality.flags.items():
        assert torch.equal(direct.quality.flags[name], raised), name
    for row, name in enumerate(spoiled, len(plain)):
        assert direct.quality.flags[name][row], name
    found, expected = (each.estimate.select(["tNAA", "tCho", "Glx"]) for each in (direct, slow))
    assert torch.allclose(found.ratios.value, expected.ratios.value, rtol=0.03, equal_nan=True)


def test_without_a_fit_the_figures_and_the_scale_are_near_the_fits(quantifier, brain):
    other = brain.on(frequency_mhz=127.8, bandwidth_hz=2500, points=1024)
    wide = other.fid(0) * other.line(width_hz=0) + other.noise(3, seed=1)
    fid = 3e4 * torch.stack([other.fid(2), other.fid(12), wide])
    mm_per_unit = torch.full((3,), 1 / 3e4)
    network = Quantifier(other.basis, quantifier.network)
    ours, fits = (each.fit(fid, mm_per_unit) for each in (network, Quantifier(other.basis)))
    assert ours.glanced.all()
    assert ours.in_mm.all()
    for name in "snr", "linewidth_hz", "residual":
        found, expected = (getattr(each.diagnosis, name) for each in (ours, fits))
        assert torch.allclose(found, expected, rtol=0.15), name
    assert network.estimate(ours).select(["tNAA"]).concentrations.value == pytest.approx(
        fits.estimate.select(["tNAA"]).concentrations.value, rel=0.15
    )


@pytest.mark.slow
def test_an_inspection_is_learnt_last_and_fine_tuning_leaves_it_behind(tmp_path):
    model = mrsbench.load_estimator("posterior")
    inspection = learn_inspection(model, 2048, seed=0)
    spectra = Simulator(model.task).fixed_set(64, "test", 0)
    width_hz = inspection.figures(model.features(spectra.fid)[0])[1]
    assert (width_hz / spectra.linewidth_hz).log().abs().median() < 0.15

    model.save(tmp_path / "model")
    model.inspection = None
    start_from(SimpleNamespace(estimator=model), tmp_path / "model")
    assert not model.can_glance


def test_a_sequence_that_the_network_does_not_know_is_always_fitted_in_full(quantifier, brain):
    later = brain.on(te_ms=68)
    fitted = Quantifier(later.basis, quantifier.network).fit(later.fid(3)[None])
    assert fitted.state.step_length <= 0.5


def test_an_amount_that_may_be_beyond_its_range_widens_its_interval_without_a_fit(
    quantifier, brain
):
    fid = torch.stack([brain.fid(8, seed=seed, Asc=5) for seed in range(16)])
    fitted = quantifier.fit(fid)
    ratios = quantifier.estimate(fitted).select(["Asc", "tNAA"]).ratios
    covered = ratios.high[fitted.glanced, 0] > 5 / 8.5
    assert len(covered) >= 4
    # The network's own intervals all end near 3 mM. In some spectra the noise hides the rise.
    assert covered.float().mean() > 0.5
    assert ((ratios.high - ratios.low) / ratios.value)[fitted.glanced, 1].max() < 0.5


@pytest.mark.parametrize("raised", [{"Lac": 10}, {"Gln": 15}, {"Gly": 6}, {"GABA": 7}])
def test_what_disease_raises_is_left_to_the_fit_and_flagged(quantifier, brain, raised):
    fitted = quantifier.fit(torch.stack([brain.fid(3, seed=seed, **raised) for seed in range(4)]))
    assert fitted.outside_training.all()
    assert not fitted.glanced.any()


def test_lines_wider_than_those_of_training_are_measured_by_the_fit(quantifier, brain):
    wide = brain.fid(0) * brain.line(width_hz=20)
    fitted = quantifier.fit(torch.stack([wide + brain.noise(3, seed=seed) for seed in range(8)]))
    assert (fitted.diagnosis.linewidth_hz > 20).all()
    assert fitted.outside_training.all()
