"""Every file of conf/design, at both sizes."""

from collections import Counter
from functools import cache

import pytest
import torch
from torch import nn

from mrsbench.cli.config import CONFIG_DIR, build, compose
from mrsbench.errors import InputError

FAMILIES = ("shallownet", "resnet", "deepnet", "inception", "unet_isolation")
DESIGNS = sorted(path.stem for path in (CONFIG_DIR / "design").glob("[!_]*.yaml"))
SINGLE = [design for design in DESIGNS if not design.startswith("ensemble")]


@cache
def composed(design):
    family = next(name for name in (*FAMILIES, "ensemble") if name.startswith(design.split("_")[0]))
    return compose("train", ["data=slaser3t", "debug=smoke", f"model={family}", f"design={design}"])


@cache
def data():
    return build(composed(SINGLE[0]).data, "data", 0)


def made(design, size, **net):
    config = composed(design).copy()
    config.size = size
    if net:
        config.model.estimator.net.update(net)
    return build(config.model, "model", data().task, 0)


def layers(method, kind):
    return [layer for layer in method.modules() if isinstance(layer, kind)]


def test_designs_are_as_many_as_the_papers_for_each_input():
    inputs = Counter(composed(name).model.estimator.get("input", "real") for name in SINGLE)
    assert inputs == {"joined": 5, "spectrogram_2c": 10, "spectrogram_1c": 7, "real": 2}
    assert len({str(composed(name).model.estimator) for name in SINGLE}) == 24


def test_no_two_designs_shrink_to_the_same_net():
    models = [made(design, "compact").estimator for design in SINGLE]
    assert len({(getattr(model.settings, "input", ""), str(model)) for model in models}) == 24


def test_a_compact_spectrogram_net_has_frames_left_for_each_of_its_three_pools():
    method = made("shallownet_2d2c_hp", "compact")
    assert [pool.kernel_size for pool in layers(method, nn.MaxPool2d)] == [(2, 1)] * 3


@pytest.mark.parametrize("size", ["compact", "paper"])
@pytest.mark.parametrize("design", SINGLE)
def test_a_step_down_the_gradient_lowers_the_loss(design, size):
    method, batch = made(design, size), data().train_batch(0)
    method.estimator.fit_scalers(batch)

    def loss():
        torch.manual_seed(0)  # the same dropout both times
        return method.loss(batch[:2])

    before = loss()
    before.backward()
    assert all(weight.grad is not None for weight in method.parameters())
    steepness = nn.utils.get_total_norm([weight.grad for weight in method.parameters()])
    torch.optim.SGD(method.parameters(), float(1e-3 * before.detach() / steepness**2)).step()
    with torch.no_grad():
        assert loss() < before


@pytest.mark.parametrize(
    ("design", "members"),
    [
        ("ensemble_shallow_5", {"shallownet": 5}),
        ("ensemble_mixed_2", {"shallownet": 1, "resnet": 1}),
        ("ensemble_mixed_10", {"shallownet": 5, "resnet": 5}),
    ],
)
def test_paper_ensembles_have_their_members_and_a_stacker_that_learns(design, members):
    ensemble, batch = made(design, "paper").estimator, data().train_batch(0)[:2]
    assert Counter(member.kind for member in ensemble.members) == members
    assert [layer.out_features for layer in layers(ensemble.stacker, nn.Linear)] == [1000, 500, 16]
    starts = {next(member.parameters()).sum().item() for member in ensemble.members}
    assert len(starts) == len(ensemble.members)
    ensemble.loss(batch).backward()
    torch.optim.SGD(ensemble.parameters(), 1e-3).step()
    assert ensemble.stacker[-1].weight.any()
    assert all(weight.grad is None for weight in ensemble.members.parameters())


def test_paper_shallownet_has_the_tuned_layers():
    method = made("shallownet_2d2c_hp", "paper")
    found = [(layer.out_channels, layer.kernel_size) for layer in layers(method, nn.Conv2d)]
    assert found == [(300, (7, 7)), (100, (9, 9)), (150, (5, 5))]
    assert [layer.p for layer in layers(method, nn.Dropout2d)] == [0, 0.35, 0.35]
    (dense,) = layers(method, nn.Linear)
    assert (dense.in_features, dense.out_features) == (150 * 4 * 16, 17)


def test_paper_resnet_is_pooled_down_to_one_point():
    method = made("resnet_1d_hp", "paper")
    assert len(layers(method, nn.MaxPool1d)) == 2 + 3 * 3
    dense = [(layer.in_features, layer.out_features) for layer in layers(method, nn.Linear)]
    assert dense == [(600, 110), (110, 17)]


@pytest.mark.parametrize(
    ("design", "net", "message"),
    [
        ("shallownet_2d2c_hp", {"kernels": [4, 3, 3]}, "must be odd"),
        ("shallownet_2d2c_hp", {"kernels": [3]}, "one length"),
        ("shallownet_2d2c_hp", {"stem_bins": 129}, "128 bins"),
        ("inception_1d", {"factorised": True}, "need a spectrogram"),
    ],
)
def test_impossible_layers_are_refused(design, net, message):
    with pytest.raises(InputError, match=message):
        made(design, "compact", **net)
