"""The weighted training sets, and the active-learning loop."""

from types import SimpleNamespace

import pytest
import torch

from mrsbench.cli.config import build, compose
from mrsbench.errors import InputError
from mrsbench.estimators.estimate import Estimate
from mrsbench.simulation.ranges import seeded


def made(*overrides):
    config = compose("train", ["data=slaser3t", "debug=smoke", "data.batch_size=40", *overrides])
    return build(config.data, "data", 0)


def at_ends(data, batch):
    """The names that never leave the outer fifths of their ranges."""
    places = batch.concentrations_mm / data.task.protocol.concentration_bounds_mm()[1]
    outer = ((places - 0.5).abs() >= 0.3 - 1e-6).all(0) & (places.amin(0) < 0.2)
    outer &= places.amax(0) > 0.8
    return {name for name, is_outer in zip(data.task.names, outer, strict=True) if is_outer}


@pytest.mark.parametrize(
    ("weighting", "names"),
    [
        ("gaba", {"GABA"}),
        ("si", {"sI"}),
        ("gspt", {"GABA", "sI", "PE", "Tau"}),
        ("all", None),
        ("low_snr", set()),
    ],
)
def test_only_what_is_chosen_goes_to_the_ends_of_its_range(weighting, names):
    data = made(f"weighting={weighting}")
    hard = data.hard_spectra(48, seeded("test", 0))
    assert at_ends(data, hard) == (set(data.task.names) if names is None else names)
    assert (hard.snr.max() <= 12) == (weighting == "low_snr")


@pytest.mark.parametrize("size", ["null", "64"])
def test_a_fifth_of_each_batch_is_replaced_and_the_test_set_is_not(size):
    plain, weighted = (
        made(f"data.train_size={size}", *more) for more in ([], ["weighting=low_snr"])
    )
    usual, batch = plain.train_batch(3), weighted.train_batch(3)
    assert len(batch) == 40
    assert torch.equal(batch.fid[:32], usual.fid[8:])
    assert batch.snr[32:].max() <= 12
    assert torch.equal(batch.fid, weighted.train_batch(3).fid)
    assert torch.equal(plain.held_out("test").fid, weighted.held_out("test").fid)


def test_the_loop_finds_where_a_model_fails_and_trains_there():
    data = made("weighting=active", "data.weighting.candidates=64", "data.weighting.kept=8")
    names, gaba = data.task.names, data.task.names.index("GABA")
    values = data.simulator.fixed_set(64, "candidates 0", 0).concentrations_mm
    values[:, gaba] = 0
    answer = Estimate.from_covariance(names, values, torch.eye(16).expand(64, -1, -1))
    blind_to_gaba = SimpleNamespace(estimate=lambda fid, calibrated: answer)

    data.load_state_dict({"pool": data.hardest(blind_to_gaba, 0)})
    first, second = data.train_batch(0), data.train_batch(1)
    assert first.concentrations_mm[32:, gaba].min() > 1.4
    assert first.concentrations_mm[:32, gaba].min() < 0.4
    assert not (first.fid[32:, None, -1] == second.fid[32:, -1]).any()


def test_the_pool_grows_with_each_epoch_of_a_run(smoke_run):
    loop = "weighting=active", "data.weighting.candidates=8", "data.weighting.kept=3"
    run = smoke_run("model=deepnet", "data=human3t", "trainer.max_epochs=2", *loop)
    checkpoint = torch.load(run / "checkpoints" / "last.ckpt", weights_only=True)
    assert len(checkpoint["ActiveData"]["pool"]) == 6


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["weighting=gaba", "data.weighting.extremes=[Ala]"], "slaser3t has no Ala"),
        (["weighting=active", "data.weighting.kept=1024"], "fewer than candidates"),
    ],
)
def test_senseless_weighting_is_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        made(*overrides)
