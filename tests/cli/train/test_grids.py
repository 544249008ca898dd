import json

import pytest

from mrsbench.cli.main import main


def test_a_grid_runs_every_point_and_can_be_continued(tmp_path, refused, diary):
    arguments = "-m", "trainer.max_epochs=1", "model.offset=1,2", "model.fault=diverge,none"
    for _ in range(2):
        message = refused(tmp_path, *arguments)
        assert "2 of 4 runs" in message
        assert "model.offset=1 model.fault=diverge: training diverged" in message
        assert [diary(tmp_path / run, "offset") for run in "13"] == [[1], [2]]


@pytest.mark.parametrize("stored", [False, True])
def test_each_spectrum_is_tested_once_and_never_in_its_own_training(tmp_path, train, diary, stored):
    data = ["data.train_size=32"]
    if stored:
        main(["simulate", "data=human3t", "count=44", f"out={tmp_path}/set.h5"])
        data = ["data=hdf5", f"data.path={tmp_path}/set.h5"]
    sweep = tmp_path / "sweep"
    train(sweep, "-m", "folds=4", "trainer.max_epochs=2", "data.epoch_size=null", *data)
    tested, validated = [], []
    for run in (sweep / fold for fold in "0123"):
        (test,), (validation,) = diary(run, "test"), diary(run, "validation")
        training = {snr for batch in diary(run, "snr") for snr in batch}
        assert (len(training), len(validation), len(test)) == (16, 8, 8)
        assert len({*training, *validation, *test}) == 32
        tested += test
        validated += validation
    assert len(set(tested)) == 32
    assert sorted(validated) == sorted(tested)
    losses = [json.loads(file.read_text())["val_loss"] for file in sweep.glob("*/finished.json")]
    assert f"{sum(losses) / 4:.4g} ±" in (sweep / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["folds=3"], "-m folds=K"),
        (["folds=3", "fold=0"], "data.train_size=N"),
        (["folds=2", "fold=0", "data.train_size=32"], "at least 3 folds"),
        (["folds=3", "fold=3", "data.train_size=32"], "use 0 to 2"),
    ],
)
def test_senseless_folds_are_refused(tmp_path, refused, arguments, message):
    assert message in refused(tmp_path, *arguments)
