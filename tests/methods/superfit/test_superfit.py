"""Superfit: its decoders, its loss, its published size, and a short real training."""

import json
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from mrsbench.cli.config import build, compose
from mrsbench.cli.main import main
from mrsbench.errors import InputError
from mrsbench.estimators.base import load_estimator
from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.metrics import mape
from mrsbench.evaluation.scoring import scoring_of
from mrsbench.evaluation.truth import Truth
from mrsbench.io.images import read_image
from mrsbench.methods.superfit.decoder import Lines
from mrsbench.methods.superfit.training import recorrupted
from mrsbench.physics.signal import delay, voigt
from mrsbench.simulation.ranges import seeded

DEFAULT = ("model=superfit", "data=mrsi3t")
PAPER = "experiment=superfit_paper"


@cache
def data():
    return build(config().data, "data", 0)


@cache
def spectra():
    return data().simulator.fixed_set(128, "validation", seed=0)


@cache
def config(*overrides):
    return compose("train", overrides or DEFAULT)


def method(*overrides):
    return build(config(*overrides).model, "model", data().task, 0)


def layers(net, kind):
    return [layer for layer in net if isinstance(layer, kind)]


@pytest.fixture(scope="module")
def trained():
    """A few seconds of training, on batches that have FIDs and nothing else."""
    superfit = method()
    optimizer = superfit.settings.optimizer.build(superfit.parameter_groups())
    fids, steps = data().simulator(1024, seeded("train")).fid, 128
    for step in range(steps):
        factor = superfit.settings.optimizer.rate_factor(step, steps, 0)
        optimizer.param_groups[0]["lr"] = superfit.settings.optimizer.learning_rate * factor
        optimizer.zero_grad()
        superfit.loss(SimpleNamespace(fid=fids.split(32)[step % 32])).backward()
        optimizer.step()
    return superfit.estimator.eval()


@pytest.mark.parametrize("overrides", [(), (PAPER,)])
def test_the_loss_never_reads_the_labels(overrides):
    superfit, batch = method(*overrides), spectra()[:2]
    results = []
    # Reading anything but the FIDs of the second would raise an AttributeError.
    for given in (batch, SimpleNamespace(fid=batch.fid)):
        torch.manual_seed(0)
        loss = superfit.loss(given)
        results.append((loss, torch.autograd.grad(loss, list(superfit.parameters()))))
    torch.testing.assert_close(*results, rtol=0, atol=0)
    assert any(gradient.any() for gradient in results[0][1])


def test_training_without_labels_beats_the_blind_guess(trained):
    names = data().task.names
    truth = Truth.of(names, spectra().concentrations_mm).select(["tNAA", "tCr", "tCho"])
    blind = Truth.of(names, data().prior_mean_mm()[None]).select(truth.names).concentrations
    value = trained.estimate(spectra().fid).select(truth.names).concentrations.value
    assert (mape(value, truth.concentrations) < 0.8 * mape(blind, truth.concentrations)).all()


def test_the_scanners_scale_and_phase_do_not_matter(trained):
    fid = spectra().fid[:8]
    plain, turned = (trained.estimate(f).concentrations for f in (fid, fid * 1e-6 * (0.6 - 0.8j)))
    for bound in ("value", "high"):
        expected, found = getattr(plain, bound), 1e6 * getattr(turned, bound)
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_an_empty_or_broken_voxel_leaves_the_others_alone(trained):
    fid = spectra().fid[:4].clone()
    expected = trained.estimate(fid).concentrations.value[2:]
    fid[0], fid[1] = 0, torch.nan
    value = trained.estimate(fid).concentrations.value
    assert value[0].abs().max() < 1e-20
    assert value[1].isnan().all()
    torch.testing.assert_close(value[2:], expected)


def test_the_lesion_shows_in_the_maps(trained, tmp_path):
    model, volume = tmp_path / "model.safetensors", tmp_path / "brain.nii"
    trained.save(model)
    main(["simulate", "data=mrsi3t", "shape=[10,10,1]", f"out={volume}"])
    mask = tmp_path / "brain_mask.nii.gz"
    main(
        [
            "quantify",
            *map(str, [volume, "--model", model, "--mask", mask, "--out", tmp_path]),
            "--pulses",
            "ideal",
        ]
    )
    lesion = read_image(tmp_path / "brain_lesion.nii.gz")[0] > 0
    healthy = (read_image(mask)[0] > 0) & ~lesion
    choline, naa = (
        read_image(tmp_path / "maps" / "ratio_tcr" / f"{name}.nii.gz")[0]
        for name in ("tCho", "tNAA")
    )
    index = choline / naa
    assert index[lesion].mean() > 1.7 * index[healthy].mean()


def test_the_decoder_gives_the_simulators_spectrum():
    decoder, simulator = method(PAPER).estimator.decoder, data().simulator
    signal = simulator.draw(4, seeded("decoder")).signal
    count = len(data().task.names)
    signal.amplitudes[:, count:] = 0
    expected = data().task.spectrum(simulator.clean(signal))
    lines = Lines(replace(signal, amplitudes=signal.amplitudes[:, :count]), torch.zeros(4))
    torch.testing.assert_close(decoder(lines), expected, rtol=0, atol=1e-4 * expected.abs().max())


def test_prephasing_undoes_shift_and_both_phases():
    superfit, task = method().estimator, data().task
    typical = data().prior_mean_mm().cfloat() @ task.basis.broadened_to(8).fids
    shift_hz, phase_rad = torch.tensor([[-4.6, 0.5, 3.0], [3.0, -2.0, 1.0]])
    spoiled = typical * voigt(task.acquisition.time_s(), shift_hz, phase_rad=phase_rad)
    spoiled = delay(spoiled, torch.tensor([8e-4, -8e-4, 0]), task.acquisition.bandwidth_hz)
    detail = superfit.baseline_decoder.detail
    upright = detail(superfit.decoder.spectrum(typical).real)
    before = torch.cosine_similarity(detail(superfit.decoder.spectrum(spoiled).real), upright)
    after = torch.cosine_similarity(detail(superfit.observe(spoiled)[0]), upright)
    assert before.max() < 0.8
    assert after.min() > 0.97


def test_recorruption_parts_the_noise_of_input_and_target():
    generator = seeded("noise")
    signal = torch.linspace(0, 6, 256).sin()
    noisy = signal + 0.1 * torch.randn(400, 256, generator=generator)
    inputs, targets = recorrupted(noisy, 0.5, generator)
    # Left as they were, the two would share a variance of 0.01.
    assert abs(((inputs - signal) * (targets - signal)).mean()) < 5e-4
    torch.testing.assert_close(targets.unflatten(0, (2, -1)).mean(0), noisy)


def test_the_validation_loss_is_repeatable():
    superfit = method().eval()
    assert superfit.loss(spectra()[:8]) == superfit.loss(spectra()[:8])


def test_the_paper_size_has_the_published_layers():
    superfit = method(PAPER).estimator
    for encoder, widths, dense, outputs in [
        (superfit.baseline_encoder, [32, 64, 128], 2, 32),
        (superfit.metabolite_encoder, [32, 64, 128, 128], 3, 14),
    ]:
        found = [(layer.kernel_size[0], layer.out_channels) for layer in layers(encoder, nn.Conv1d)]
        assert found == [(13, width) for width in widths for _ in range(4)]
        linear = layers(encoder, nn.Linear)
        assert linear[0].in_features == 128 * 1024 // 2 ** len(widths)
        assert (len(linear), linear[-1].out_features) == (dense, outputs)
        assert all(layer.bias is None for layer in layers(encoder, nn.Conv1d | nn.Linear))


def test_the_paper_experiment_takes_real_steps_on_its_schedule():
    superfit, batch = method(PAPER), spectra()[:2]
    settings = superfit.settings.optimizer
    factors = [settings.rate_factor(0, 1, epoch) for epoch in (24, 25, 99, 100, 225, 499)]
    assert factors == [1, 1 / 2, 1 / 2, 1 / 4, 1 / 8, 1 / 16]
    optimizer, losses = settings.build(superfit.parameter_groups()), []
    assert optimizer.defaults["nesterov"]
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(superfit.loss(batch))
        losses[-1].backward()
        optimizer.step()
    assert losses[2] < losses[1] < losses[0]


def test_scores_match_errors_that_are_known():
    superfit, batch = method().estimator, spectra()[:5]
    names = data().task.names
    too_high = torch.tensor([1.1, 1.1, 1.1, 1.3, 1.9])[:, None]
    factor = torch.where(torch.tensor([name.startswith("NAA") for name in names]), 1, too_high)
    covariance = torch.zeros(5, len(names), len(names))
    estimate = Estimate.from_covariance(names, batch.concentrations_mm * factor, covariance)
    scores = scoring_of(superfit).metabolite_scores(batch, estimate)
    found = {key: float(column[superfit.names.index("tCho")]) for key, column in scores.items()}
    expected = {"median_ape": 10, "ratio_tnaa_mape": 30, "ratio_tnaa_median_ape": 10}
    assert found == pytest.approx(expected, rel=1e-4)
    overall = scoring_of(superfit).scores(batch, estimate)
    assert overall == pytest.approx({"mean_mape_sums": 22.5}, rel=1e-4)


def test_fine_tuning_on_scans_reports_the_papers_figures(trained, smoke_run, tmp_path):
    model, path = tmp_path / "model.safetensors", tmp_path / "scans.nii"
    trained.save(model)
    main(["simulate", "data=mrsi3t", "count=20", f"out={path}"])
    scans = "data=scans", "data/protocol=mrsi3t", f"data.scans.path={path}"
    slowly = f"init_from={model}", "model.optimizer.learning_rate=1e-5"
    folder = smoke_run("model=superfit", "logger=csv", *scans, *slowly)
    before, after = (net.metabolite_encoder[-1].weight for net in (trained, load_estimator(folder)))
    assert 0 < (after - before).norm() < 0.1 * before.norm()
    scores = json.loads((folder / "metrics.json").read_text())["test"]
    sums = [scores["metabolites"][name]["mape"] for name in ("tNAA", "tCr", "tCho", "Glx")]
    assert scores["mean_mape_sums"] == pytest.approx(sum(sums) / 4, rel=1e-4)
    report = (folder / "report.html").read_text()
    assert all(title in report for title in ("Bland-Altman", "tCho/tNAA", "Median APE"))


def test_a_stride_that_leaves_too_few_points_is_refused():
    with pytest.raises(InputError, match=r"lower model\.estimator\.stride"):
        method(*DEFAULT, "model.estimator.stride=64")
