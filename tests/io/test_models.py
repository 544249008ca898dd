import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

import mrsbench
from mrsbench import InputError, load_estimator
from mrsbench.estimators.fit import Fit, FitSettings


@pytest.fixture
def saved(data_of, tmp_path):
    model = Fit(data_of("human3t").task, FitSettings(max_steps=3))
    model.interval_factors.fill_(1.5)
    model.save(tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


def rewrite(path, tensors=None, **metadata):
    with safe_open(path, "pt") as stored:
        old = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
        metadata = stored.metadata() | metadata
    save_file(old | (tensors or {}), path, metadata)


def test_a_model_comes_back_whole(saved, data_of):
    model, task = load_estimator(saved.parent), data_of("human3t").task
    assert (model.settings.max_steps, model.task.protocol) == (3, task.protocol)
    assert torch.equal(model.task.basis.fids, task.basis.fids)
    assert (model.interval_factors == 1.5).all()


@pytest.mark.parametrize("kept", [0, 7, 200, -100])
def test_a_cut_file_is_refused(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(InputError, match="damaged or is not a model"):
        load_estimator(saved)


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"mrsbench_format": "2"}, "newer"),
        ({"settings": json.dumps({"max_steps": -1})}, "max_steps"),
        ({"task": "{"}, "damaged"),
        ({"kind": "this"}, "no method is named"),
    ],
)
def test_changed_metadata_is_refused_and_imports_nothing(saved, metadata, message):
    rewrite(saved, **metadata)
    with pytest.raises(InputError, match=message):
        load_estimator(saved)
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    "tensors",
    [
        {"state.slopes": torch.ones(3)},
        {"state.slopes": torch.full((21,), torch.nan)},
        {"basis": torch.ones(3)},
    ],
)
def test_wrong_tensors_are_refused(saved, tensors):
    rewrite(saved, tensors)
    with pytest.raises(InputError, match="damaged"):
        load_estimator(saved)


def test_a_pickle_is_never_opened(tmp_path):
    torch.save({"weights": torch.ones(3)}, tmp_path / "last.ckpt")
    with pytest.raises(InputError, match="not a model"):
        load_estimator(tmp_path / "last.ckpt")


def test_a_model_is_named_by_a_string_or_as_one_that_ships(saved, monkeypatch, tmp_path):
    assert mrsbench.load_estimator(str(saved)).kind == load_estimator(saved).kind
    for name, protocol in ("posterior", "clinical3t"), ("posterior_rodent94t", "rodent94t"):
        model = mrsbench.load_estimator(name)
        assert (model.kind, model.task.protocol.name) == ("posterior", protocol)
    for name, message in ("a/string", "hybrid_rat94t"), ("fit", "no weights"):
        with pytest.raises(InputError, match=message):
            mrsbench.load_estimator(name)

    monkeypatch.chdir(tmp_path)
    Path("posterior").mkdir()
    shutil.copy(saved, "posterior/model.safetensors")
    assert mrsbench.load_estimator("posterior").kind == load_estimator(saved).kind != "posterior"
