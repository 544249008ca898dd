"""`intact` and `isolation`, through the real entry point."""

import json
from functools import cache

import pytest
import torch
from scipy.stats import pearsonr

from mrsbench.cli.config import build, compose
from mrsbench.estimators.base import load_estimator
from mrsbench.evaluation.assessment import assess
from mrsbench.evaluation.truth import Truth

FEW = "model.estimator.targets=[NAA,Glu,Gln]"
TINY_NET = "model.estimator.shared_net={widths:[4,4],neurons:8}"


def scores(run):
    return json.loads((run / "metrics.json").read_text())["test"]


@cache
def held_out_test(*overrides):
    return build(compose("train", ["debug=smoke", *overrides]).data, "data", 0).held_out("test")


def made(*overrides):
    config = compose("train", ["debug=smoke", *overrides])
    data = build(config.data, "data", 0)
    method = build(config.model, "model", data.task, 0)
    method.prepare(data)
    return method, data


def train(method, data, steps):
    optimizer = method.settings.optimizer.build(method.parameters())
    for step in range(steps):
        optimizer.zero_grad()
        method.loss(data.train_batch(step)).backward()
        optimizer.step()


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """A multirun's folder, with one briefly trained target in each job's."""
    folder = tmp_path_factory.mktemp("parts")
    for job, target in enumerate(["Glu", "NAA"]):
        method, data = made("model=isolation", f"model.estimator.targets={target}", TINY_NET)
        train(method, data, 2)
        method.estimator.save(folder / str(job) / "model.safetensors")
    return folder


@pytest.mark.parametrize(
    "overrides",
    [
        ("model=intact", "data=human3t"),
        ("model=intact", "data=rat94t"),
        ("model=isolation", "data=human3t"),
        ("model=isolation", "data=rat94t", FEW),
    ],
    ids=" ".join,
)
def test_a_saved_thesis_model_scores_as_its_run_did_at_any_scale(smoke_run, overrides):
    run = smoke_run(*overrides)
    test = held_out_test(*overrides)
    model = load_estimator(run)
    estimate, scaled = model.estimate(test.fid), model.estimate(2.0**-30 * test.fid)
    truth = test.concentrations_mm[:, model.task.names.index("NAA")]
    error = estimate.concentrations.value[:, model.names.index("NAA")] / truth - 1
    assert scores(run)["metabolites"]["NAA"]["mape"] == pytest.approx(100 * error.abs().mean())
    torch.testing.assert_close(2.0**30 * scaled.concentrations.high, estimate.concentrations.high)
    torch.testing.assert_close(scaled.ratios.low, estimate.ratios.low)


def test_intact_reports_the_percent_mse_of_its_spectra(smoke_run):
    overrides = "model=intact", "data=human3t"
    run, test = smoke_run(*overrides), held_out_test(*overrides)
    model = load_estimator(run)
    truth = test.concentrations_mm @ model.task.target_spectra().real
    error = model.estimate(test.fid).curves["metabolites"] - truth
    expected = 100 * (error.norm(dim=1) / truth.norm(dim=1)).square().mean()
    assert scores(run)["percent_mse"] == pytest.approx(float(expected), rel=1e-4)


def test_chosen_targets_come_with_creatine_and_only_their_whole_sums(smoke_run):
    metabolites = scores(smoke_run("model=isolation", "data=rat94t", FEW))["metabolites"]
    assert list(metabolites) == ["Gln", "Glu", "NAA", "tCr", "Glx"]


def test_isolation_scores_its_predicted_errors_against_the_true_ones(smoke_run):
    overrides = "model=isolation", "data=rat94t", FEW
    run, test = smoke_run(*overrides), held_out_test(*overrides)
    model = load_estimator(run)
    estimate = model.estimate(test.fid).select(["NAA"])
    truth = Truth.of(model.task.names, test.concentrations_mm).select(["NAA"])
    actual = 100 * (estimate.ratios.value / truth.ratios - 1).abs()[:, 0]
    predicted, found = estimate.details["predicted_error"][:, 0], scores(run)["metabolites"]["NAA"]
    assert found["error_included"] == pytest.approx((predicted >= actual).float().mean())
    assert found["error_correlation"] == pytest.approx(pearsonr(predicted, actual)[0], abs=1e-4)


@pytest.mark.parametrize(
    "overrides", [["model=intact"], ["model=isolation", "model.estimator.targets=mI"]], ids=str
)
def test_a_short_training_beats_the_blind_guess(overrides):
    method, data = made(
        *overrides, "data.batch_size=32", "data.epoch_size=512", "data.test_size=64"
    )
    train(method, data, 120)
    result = assess(method.estimator, data.task, data.held_out("test"), data.prior_mean_mm())
    assert result.scores["mI"]["mape"] < 0.7 * result.scores["mI"]["blind_mape"]


def test_joined_parts_give_the_ratios_that_each_gave_alone(smoke_run, parts):
    joined = load_estimator(smoke_run("model=isolation", f"model.parts=['{parts}']"))
    assert joined.names == ("Glu", "NAA", "tCr")
    fid = joined.task.basis.fids.sum(0, keepdim=True)
    alone = [load_estimator(parts / job).estimate(fid).ratios.value[0, 0] for job in "01"]
    torch.testing.assert_close(joined.estimate(fid).ratios.value[0, :2], torch.stack(alone))


def test_parts_that_do_not_belong_together_are_refused(refusal, smoke_run, parts, tmp_path):
    def joining(*runs, data="rat94t"):
        listed = ",".join(f"'{run}'" for run in runs)
        arguments = f"data={data}", f"model.parts=[{listed}]", f"hydra.run.dir={tmp_path}"
        return refusal("train", "model=isolation", *arguments)

    assert "second part for Glu" in joining(parts, parts / "0")
    assert "ranges or basis differ" in joining(parts, data="human3t")
    assert "one net a target" in joining(smoke_run("model=isolation", "data=rat94t", FEW))


def test_a_target_that_cannot_be_isolated_is_refused(refusal, tmp_path):
    arguments = "model=isolation", "model.estimator.targets=[PCr]", f"hydra.run.dir={tmp_path}"
    assert "choose from Ala, Asp" in refusal("train", *arguments)


def test_each_published_net_trains_at_its_own_rate():
    arguments = "experiment=isolation_paper", "model.estimator.targets=[NAA,tCr]"
    method, _ = made(*arguments, "data.train_size=8")
    assert [group["peak_lr"] for group in method.parameter_groups()] == [0.005944, 0.006912]
