"""`data=hdf5`, on sets that `mrsbench simulate` wrote."""

import json
import pickle
import shutil
from functools import cache

import h5py
import pytest
import torch

from mrsbench.cli.config import build, compose
from mrsbench.cli.main import main
from mrsbench.errors import InputError
from mrsbench.io.hdf5 import StoredSet
from mrsbench.simulation.batch import Batch

COUNT = 100
SPLITS = ("validation", "calibration", "test")


def simulate(path, count):
    main(["simulate", "data=mrsi3t", f"count={count}", f"out={path}"])
    return path


@cache
def config():
    return compose("train", ["data=hdf5", "data.batch_size=10"])


def opened(path, seed=0):
    config().data.path = str(path)
    return build(config().data, "data", seed)


def identities(batch):
    return batch.concentrations_mm[:, 0].tolist()


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("set") / "set.h5", COUNT)


def refused(path):
    with pytest.raises(InputError) as error:
        opened(path).held_out("test")
    return str(error.value)


def test_one_pass_and_the_held_out_sets_hold_each_spectrum_once(path):
    data = opened(path)
    training = Batch.join([data.train_batch(number) for number in range(7)])
    parts = [training, *map(data.held_out, SPLITS)]
    assert list(map(len, parts)) == [70, 10, 10, 10]
    assert sorted(identities(Batch.join(parts))) == sorted(identities(StoredSet(path)[:]))
    torch.testing.assert_close(data.prior_mean_mm(), training.concentrations_mm.mean(0))


def test_the_seed_shuffles_training_and_leaves_the_test_set(path):
    first, second = opened(path, seed=0), opened(path, seed=1)
    assert identities(first.train_batch(0)) != identities(second.train_batch(0))
    assert identities(first.held_out("test")) == identities(second.held_out("test"))


def test_rows_come_in_the_order_asked_for_also_in_a_pickled_copy(path):
    stored, rows = StoredSet(path), torch.tensor([42, 3, 99, 3])
    copy = pickle.loads(pickle.dumps(stored))
    torch.testing.assert_close(copy[rows].tensors(), stored[:][rows].tensors())


def test_a_model_trains_on_a_stored_set(smoke_run, path):
    folder = smoke_run("model=shallownet", "logger=csv", "data=hdf5", f"data.path={path}")
    test = json.loads((folder / "metrics.json").read_text())["test"]
    assert test["spectra"] == 10
    assert set(test["metabolites"]) >= set(StoredSet(path).task.names)


def test_a_missing_file_is_refused(tmp_path):
    assert "make one with mrsbench simulate" in refused(tmp_path / "absent.h5")


def test_too_few_spectra_are_refused(tmp_path):
    assert "give at least 5" in refused(simulate(tmp_path / "few.h5", 3))


def test_a_file_that_is_cut_off_is_refused(path, tmp_path):
    (tmp_path / "cut.h5").write_bytes(path.read_bytes()[:5000])
    assert "is damaged" in refused(tmp_path / "cut.h5")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.pop("snr"), "is damaged"),
        (lambda file: file.attrs.pop("mrsbench_format"), "set of spectra"),
        (lambda file: file.attrs.modify("mrsbench_format", 99), "format 99"),
    ],
)
def test_a_foreign_or_incomplete_set_is_refused(path, tmp_path, change, message):
    copy = shutil.copy(path, tmp_path / "changed.h5")
    with h5py.File(copy, "r+") as file:
        change(file)
    assert message in refused(copy)
