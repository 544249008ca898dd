"""Runs and searches that began under other configs than today's."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
import yaml
from safetensors.torch import load_file

SHORT = "trainer.max_epochs=1"
SEARCH = "-m", "search=toy", SHORT


@pytest.fixture
def release(tmp_path, monkeypatch):
    """`release("model/toy.yaml", old, new)` changes a config, as a later release would."""
    configs = shutil.copytree(Path(__file__).with_name("toy"), tmp_path / "configs")
    monkeypatch.setenv("MRSBENCH_EXTENSIONS", str(configs))
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda name, old, new: edit(configs / name, old, new)


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))


def unfinished(folder):
    """Take away what follows training, and return the weights."""
    weights = {name: t.tolist() for name, t in load_file(folder / "model.safetensors").items()}
    for name in "finished.json", "metrics.json", "model.safetensors":
        (folder / name).unlink()
    return weights


def config_of(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


def test_a_run_keeps_its_values_when_defaults_change(tmp_path, release, train, capsys):
    weights = unfinished(train(tmp_path / "run", SHORT))
    release("model/toy.yaml", "width: 8", "width: 9")
    release("model/toy.yaml", "data:\n", "data:\n  protocol: {concentrations_mm: {Ace: [0, 1]}}\n")
    # With another logger the command is not the same word for word.
    for more in (), ("~logger",):
        assert unfinished(train(tmp_path / "run", SHORT, *more)) == weights
        note = next(line for line in capsys.readouterr().out.splitlines() if "Note" in line)
        assert "model.estimator.width=8 (now 9)" in note


def test_a_run_goes_on_when_keys_are_new_or_gone(tmp_path, release, train):
    folder = tmp_path / "run"
    weights = unfinished(train(folder, SHORT))
    edit(folder / "config.yaml", "  reports: false\n", "  retired: 3\n")
    edit(folder / "config.yaml", "mrsbench train ", "mrsbench train model.retired=3 ")
    assert unfinished(train(folder, SHORT)) == weights


def test_what_is_typed_differently_is_refused(tmp_path, release, train, refused):
    folder, experiment = tmp_path / "run", tmp_path / "mine.yaml"
    experiment.write_text("model: {offset: 1.0}")
    typed = SHORT, f"experiment={experiment}"
    unfinished(train(folder, *typed))
    release("model/toy.yaml", "width: 8", "width: 9")

    assert "width=8 (now 9)" in refused(folder, *typed, "model.estimator.width=9")
    assert "max_epochs=1 (now 3)" in refused(folder, typed[1])
    assert "data.name=human3t (now rat94t)" in refused(folder, *typed, "data=rat94t")
    assert "offset=1.0 (now 0.0)" in refused(folder, SHORT)
    experiment.write_text("model: {offset: 2.0}")
    message = refused(folder, *typed)
    assert "offset=1.0 (now 2.0)" in message
    assert "width" not in message


def test_a_stored_config_cannot_choose_what_is_imported(tmp_path, train, refused):
    unfinished(train(tmp_path, SHORT))
    edit(tmp_path / "config.yaml", "toy_method.ToyMethod", "elsewhere.Method")
    assert "holds a run with model._target_=elsewhere.Method" in refused(tmp_path, SHORT)


def test_a_search_keeps_its_ranges_and_values(tmp_path, release, train, refused, trials, capsys):
    folder = train(tmp_path / "sweep", *SEARCH, "hydra.sweeper.n_trials=1")
    release("search/toy.yaml", "interval(0, 100)", "interval(200, 300)")
    release("search/toy.yaml", "choice(adam, sgd)", "choice(adamw)")
    release("search/toy.yaml", "model.estimator.width: range(4, 17, 4)", "seed: choice(5, 6)")
    release("model/toy.yaml", "epoch_size: 32", "epoch_size: 16")
    release("model/toy.yaml", "data:\n", "data:\n  protocol: {concentrations_mm: {Ace: [0, 1]}}\n")

    first, second = trials(train(folder, *SEARCH, "hydra.sweeper.n_trials=2"))
    assert "the range of model.offset=interval(0.0,100.0)" in capsys.readouterr().out
    assert second.state.name == "COMPLETE"
    assert second.distributions == first.distributions
    assert config_of(folder / "1")["data"] == config_of(folder / "0")["data"]
    assert config_of(folder / "1")["seed"] == 0
    assert yaml.safe_load((folder / "best.yaml").read_text())["data"]["epoch_size"] == 32

    assert "range of model.offset" in refused(folder, *SEARCH, "model.offset=interval(200,300)")
    assert "epoch_size=32 (now 16)" in refused(folder, *SEARCH, "data.epoch_size=16")


def test_a_search_goes_on_when_keys_are_new_or_gone(tmp_path, train, trials):
    train(tmp_path, *SEARCH, "hydra.sweeper.n_trials=1")
    with closing(sqlite3.connect(tmp_path / "study.db")) as study, study:
        where = "WHERE key = 'mrsbench'"
        (text,) = study.execute(f"SELECT value_json FROM study_user_attributes {where}").fetchone()
        stored = json.loads(text)
        del stored["model.reports"]
        stored |= {"model.gone": 1, "the range of model.gone": stored["the range of model.offset"]}
        study.execute(
            f"UPDATE study_user_attributes SET value_json = ? {where}", [json.dumps(stored)]
        )
        study.execute(
            "UPDATE trial_params SET param_name = 'model.gone' WHERE param_name = 'model.offset'"
        )
    _, second = trials(train(tmp_path, *SEARCH, "hydra.sweeper.n_trials=2"))
    assert second.state.name == "COMPLETE"
    assert "model.gone" not in second.params
