"""The networks of Lee's thesis at `size=paper`, against the layers that it states."""

from functools import cache

import pytest
import torch
from torch import nn

from mrsbench.cli.config import build, compose, plain
from mrsbench.errors import InputError
from mrsbench.methods.lee.bcnn.dropout import MonteCarloDropout
from mrsbench.methods.lee.bcnn.net import BayesianResNet, BayesianResNetLayout
from mrsbench.methods.lee.intact.net import IntactCnn, IntactCnnLayout
from mrsbench.methods.lee.isolation.net import IsolationCnn, IsolationCnnLayout
from mrsbench.schema import parse


@cache
def published(model):
    return plain(compose("train", [f"experiment={model}_paper"]).model)


def layers(net, kind):
    return [layer for layer in net.modules() if isinstance(layer, kind)]


def convolutions(net):
    return [(layer.kernel_size[0], layer.out_channels) for layer in layers(net, nn.Conv1d)]


def dense(net):
    return [(layer.in_features, layer.out_features) for layer in layers(net, nn.Linear)]


def millions_of_weights(net):
    return round(sum(weight.numel() for weight in net.parameters()) / 1e6)


def test_paper_intact_cnn_has_41_layers_and_135_million_weights():
    with torch.device("meta"):
        net = IntactCnn(1024, parse(IntactCnnLayout, published("intact")["estimator"]["net"], ""))
    assert convolutions(net) == [(15, 32)] * 4 + [(15, 64)] * 4 + [(15, 128)] * 4
    assert [(pool.kernel_size, pool.stride) for pool in layers(net, nn.MaxPool1d)] == [(2, 1)] * 2
    assert dense(net) == [(128 * 1022, 1024)]
    kinds = nn.Conv1d, nn.BatchNorm1d, nn.ReLU, nn.MaxPool1d, nn.Linear
    # The thesis also counts an input and a regression layer.
    assert len(layers(net, kinds)) + 2 == 41
    assert millions_of_weights(net) == 135


def test_paper_isolation_cnns_follow_table_3_2():
    model = published("isolation")
    table = model["estimator"]["nets"]
    assert len(table) == 26
    assert set(model["learning_rates"]) == set(table)
    assert table["GABA"] == {
        "kernels": [33, 24, 17, 57, 19, 6, 6, 3, 3],
        "widths": [49, 33, 66, 22, 16, 50, 51, 97, 86],
        "neurons": 6476,
    }
    for name, row in table.items():
        with torch.device("meta"):
            net = IsolationCnn(1308, 1, parse(IsolationCnnLayout, row, name))
        blocks = list(zip(row["kernels"], row["widths"], strict=True))
        assert convolutions(net) == [block for block in blocks for _ in range(2)]
        assert [len(layers(net, kind)) for kind in (nn.BatchNorm1d, nn.MaxPool1d)] == [18, 9]
        assert dense(net) == [(2 * row["widths"][-1], row["neurons"]), (row["neurons"], 1308)]
        # The ranges of the thesis's search.
        assert all(3 <= k <= round(1308 / 2**n) for n, k in enumerate(row["kernels"], 1))
        assert max(row["widths"]) <= 100
        assert 1308 <= row["neurons"] <= 5 * 1308


def test_paper_bcnn_has_eight_residual_blocks_and_537_million_weights():
    layout = parse(BayesianResNetLayout, published("bcnn")["estimator"]["net"], "")
    with torch.device("meta"):
        net = BayesianResNet(1024, layout)
    widths = [64, 64, 128, 128, 256, 256, 512]
    assert [convolutions(block.residual) for block in net.blocks] == [
        [(15, 32)] * 2,
        *([(7, width)] * 2 for width in widths),
    ]
    assert [layer.stride[0] for layer in layers(net, nn.Conv1d)].count(2) == 1
    dropouts = [layer.probability for layer in layers(net, MonteCarloDropout)]
    assert dropouts == [0.2] * len(layers(net, nn.ReLU))
    assert dense(net) == [(512 * 512, 2 * 1024)]
    assert millions_of_weights(net.head) == 537


# The whole range in few points, which keeps the dense layers small.
COARSE = "data.protocol={acquisition:{points:256},window:{fft_points:256,points:64}}"


@pytest.mark.parametrize(
    ("model", "override"),
    [
        ("intact", COARSE),
        ("isolation", "model.estimator.targets=Lac"),
        ("bcnn", COARSE),
    ],
)
def test_paper_optimiser_moves_every_layer_of_a_paper_net(model, override):
    small = ["data.batch_size=4", "data.train_size=8"]
    config = compose("train", [f"experiment={model}_paper", override, *small])
    data = build(config.data, "data", 0)
    method = build(config.model, "model", data.task, 0)
    method.prepare(data)
    # Without weight decay, only the loss can move a weight.
    optimizer = method.settings.optimizer.build(method.parameters())
    optimizer.param_groups[0]["weight_decay"] = 0
    weighted = layers(method, (nn.Conv1d, nn.Linear))
    before = [layer.weight.detach().clone() for layer in weighted]
    # The output layer starts at zero, so the gradient reaches the others from the second step.
    for _ in range(2):
        optimizer.zero_grad()
        method.loss(data.train_batch(0)).backward()
        optimizer.step()
    for layer, old in zip(weighted, before, strict=True):
        assert layer.weight.isfinite().all()
        assert not torch.equal(layer.weight, old)


def test_a_window_too_short_for_the_pools_is_refused():
    layout = parse(IsolationCnnLayout, published("isolation")["estimator"]["nets"]["NAA"], "")
    with pytest.raises(InputError, match="too short for 9 pooling layers"):
        IsolationCnn(500, 1, layout)
