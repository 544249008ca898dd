"""Each numbered folder was written in that format, and is never rewritten."""

import json
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from mrsbench import load_estimator
from mrsbench.cli.main import main
from mrsbench.io.hdf5 import StoredSet
from mrsbench.training.search.results import best_trials


@pytest.fixture(
    autouse=True, params=sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda p: p.name
)
def _in_a_copy(request, tmp_path, monkeypatch, undrawn_pages):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "copy"))


def rmse(run):
    scores = json.loads(Path(run, "metrics.json").read_text())["test"]["metabolites"]
    return {name: row["rmse"] for name, row in scores.items()}


def repeat_the_search(*changes):
    command = yaml.safe_load(Path("search/0/config.yaml").read_text())["command"]
    words = [word.strip("'") for word in command.split()[1:]]
    main([word for word in words if "n_trials" not in word] + list(changes))


def test_a_model_scores_its_stored_set_as_it_did():
    assert len(StoredSet(Path("set.h5"))) == 64
    main(["evaluate", "run=search/0", "out=again"])
    assert rmse("again") == pytest.approx(rmse("search/0"), rel=0.02)


def test_a_checkpoint_resumes_to_the_same_weights():
    stored = load_estimator(Path("search/0")).net.state_dict()
    for name in "finished.json", "metrics.json", "model.safetensors":
        Path("search/0", name).unlink()
    before = Path("search/0/checkpoints/last.ckpt").read_bytes()
    main(["train", "experiment=search/best.yaml", "~logger", "hydra.run.dir=search/0"])
    assert Path("search/0/checkpoints/last.ckpt").read_bytes() == before
    torch.testing.assert_close(load_estimator(Path("search/0")).net.state_dict(), stored)


def test_a_study_goes_on():
    (first,) = best_trials(Path("search"), 10)
    repeat_the_search("hydra.sweeper.n_trials=2")
    trials = best_trials(Path("search"), 10)
    assert len(trials) == 2
    assert first in trials
