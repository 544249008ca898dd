"""The library as a caller meets it. docs/api.md has each task in five lines, which are run too."""

import copy
import re
from dataclasses import replace
from pathlib import Path

import h5py
import hydra
import lightning
import numpy as np
import pandas
import pytest
import torch

import mrsbench
from mrsbench import InputError
from mrsbench.cli.main import main
from mrsbench.evaluation.assessment import assess
from mrsbench.evaluation.calibration import calibrate

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.fixture(scope="module")
def spectra():
    return mrsbench.simulate("human3t", 32)


@pytest.fixture(scope="module")
def model(smoke_run):
    return mrsbench.load_estimator(smoke_run("model=intact", "data=human3t"))


def test_the_package_lists_what_is_public(capsys):
    assert set(dir(mrsbench)) == {*mrsbench.__all__, "__version__"}
    assert all(hasattr(mrsbench, name) for name in dir(mrsbench))
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"mrsbench {mrsbench.__version__}\n"


def test_each_task_of_the_manual_takes_five_lines_and_public_names():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
    tasks = [code for code in re.findall(r"```python\n(.*?)```", page, re.S) if "mrsbench" in code]
    assert max(len(code.splitlines()) for code in tasks) <= 5
    used = set(re.findall(r"mrsbench\.(\w+)", "".join(tasks)))
    assert used == set(mrsbench.__all__) - {"InputError", "toolkit"}


def test_simulate_gives_what_the_command_writes(tmp_path):
    keys = ["data.protocol.snr.range=[20,40]", f"out={tmp_path}/set.h5"]
    main(["simulate", "data=human3t", "count=12", "seed=3", *keys])
    spectra = mrsbench.simulate("human3t", 12, seed=3, snr={"range": np.array([20, 40])})
    with h5py.File(tmp_path / "set.h5") as file:
        assert np.array_equal(spectra.fid, file["fid"])
    assert spectra.snr.min() >= 20
    assert spectra[np.int64(3)].spectrum.shape == (1, len(spectra.ppm))
    stored = mrsbench.datamodule("hdf5", path=tmp_path / "set.h5")
    assert torch.equal(next(iter(stored.test_dataloader())).fid, spectra[-1].fid)


def test_mistaken_names_and_keys_are_refused():
    for name, keys, cause in [
        ("human4t", {}, "choose from .*human3t"),
        ("human3t,rat94t", {}, "not the name"),
        ("human3t", {"batchsize": 8}, "did you mean batch_size"),
        ("human3t", {"snr": {"rnage": [1, 2]}}, "rnage is not a known key"),
        ("human3t", {"linewidth_hz": (9, 8)}, "low no more than high"),
        ("human3t", {"snr": (20, 40)}, "snr takes a dict, with keys among range"),
        ("human3t", {"te_ms": 20}, "give acquisition="),
        ("human3t", {"seed": -1}, "seed"),
        ("hdf5", {}, "needs path"),
    ]:
        with pytest.raises(InputError, match=cause):
            mrsbench.datamodule(name, **keys)


def test_it_works_within_the_callers_own_hydra(tmp_path):
    (tmp_path / "own.yaml").write_text("width: 3")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert mrsbench.datamodule("human3t", batch_size=8).settings.batch_size == 8
        assert hydra.compose("own").width == 3


class Linear(lightning.LightningModule):
    def __init__(self, task):
        super().__init__()
        self.task, self.layer = task, torch.nn.Linear(len(task.ppm()), len(task.names))

    def predict_step(self, batch):
        return self.layer(self.task.spectrum(batch.fid).real / 1e4)

    def training_step(self, batch):
        return (self.predict_step(batch) - batch.concentrations_mm).square().mean()

    def validation_step(self, batch):
        self.log("val_mse", self.training_step(batch))

    def test_step(self, batch):
        self.log("test_mse", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-2)


def test_ones_own_module_is_trained_tested_and_scored():
    sizes = {"batch_size": 16, "epoch_size": 64, "validation_size": 16, "test_size": 40}
    data = mrsbench.datamodule("human3t", **sizes)
    net, trainer = Linear(data.task), lightning.Trainer(max_epochs=2, **QUIET)
    trainer.fit(net, data)
    (tested,) = trainer.test(net, data, verbose=False)
    scores = mrsbench.score(trainer.predict(net, data), data)

    assert trainer.global_step == 8
    mse = (scores.rmse[list(data.task.names)] ** 2).mean()
    assert tested["test_mse"] == pytest.approx(mse, rel=1e-4)


def test_a_plain_loop_gets_new_spectra_each_epoch():
    data = mrsbench.datamodule("human3t", batch_size=4, epoch_size=8)
    loader = data.train_dataloader()
    passes = [*loader, *loader, *data.train_dataloader()]
    assert len({float(snr) for batch in passes for snr in batch.snr}) == 24


def test_scores_have_their_closed_forms(spectra):
    scores = mrsbench.score(1.1 * spectra.concentrations_mm.numpy(), spectra)
    assert scores.mape.to_numpy() == pytest.approx(10, rel=1e-4)
    assert scores.ratio_mape.max() < 1e-3
    middle = spectra.task.protocol.concentration_bounds_mm().mean(0)
    blind = mrsbench.score(middle.expand(len(spectra), -1), spectra)
    assert blind.mape.to_numpy() == pytest.approx(scores.blind_mape.to_numpy(), rel=1e-4)
    assert blind.ratio_mape["tNAA"] == pytest.approx(scores.blind_ratio_mape["tNAA"], rel=1e-4)


def test_named_columns_are_scored_by_name_and_make_only_whole_sums(spectra):
    truth = pandas.DataFrame(spectra.concentrations_mm.numpy(), columns=spectra.names)
    scores = mrsbench.score(truth[["PCr", "NAA", "Cr"]], spectra)
    assert list(scores.index) == ["PCr", "NAA", "Cr", "tCr"]
    assert scores[["mape", "ratio_mape"]].max(axis=None) < 1e-3
    # Cr alone is not tCr, so there is nothing to divide by.
    assert mrsbench.score(truth[["NAA", "Cr"]], spectra).ratio_mape.isna().all()
    truth.loc[0, "Ala"] = np.nan
    assert list(mrsbench.score(truth, spectra).query("mape != mape").index) == ["Ala"]
    for predicted, cause in [
        (truth.to_numpy().T, "shape"),
        (truth[:1], "for 1 spectra"),
        ({"Foo": truth.NAA}, "has no Foo"),
        (None, "no array"),
    ]:
        with pytest.raises(InputError, match=cause):
            mrsbench.score(predicted, spectra)


def test_estimate_takes_any_complex_array(model, spectra):
    whole = model.estimate(spectra.fid)
    for one in spectra.fid[3], spectra.fid[3].cdouble(), spectra.fid[3].numpy().astype(">c16"):
        torch.testing.assert_close(model.estimate(one).ratios.high, whole.ratios.high[3:4])
    assert model.estimate(0 * spectra.fid[0]).ratios.value.isnan().all()
    row = whole.to_dataframe().query("spectrum == 3 and metabolite == 'tNAA'")
    assert row.ratio_tcr_low.item() == whole.ratios.low[3, whole.names.index("tNAA")]
    assert 0.5 < mrsbench.score(whole, spectra).coverage95.mean() <= 1


def test_estimate_refuses_what_is_no_fid_of_its_task(model, spectra):
    fid = spectra.fid
    for given, cause in [
        (fid.real, "is real"),
        (fid.real + 0j, "imaginary part"),
        (fid[:, :10], "10 points"),
        (fid.T, "32 points"),
        (fid[:0], "shape"),
        (fid.conj(), "mirrored"),
        (fid[0].numpy().conj(), "mirrored"),
        (torch.fft.fftshift(torch.fft.fft(fid), dim=-1), "may be a spectrum"),
        (torch.fft.fft(fid), "may be a spectrum"),
    ]:
        with pytest.raises(InputError, match=cause):
            model.estimate(given)
    assert len(model.estimate(fid.conj(), check=False)) == len(fid)


def phased(fid, samples):
    """With a first-order phase on its spectrum, which wraps the FID's start round to its end."""
    ramp = (2j * torch.pi * samples * torch.fft.fftfreq(fid.shape[1])).exp()
    return torch.fft.ifft(torch.fft.fft(fid) * ramp)


def test_a_fid_that_was_phased_as_a_spectrum_is_still_a_fid(model, spectra):
    assert len(model.estimate(phased(spectra.fid, 0.3))) == len(spectra)


def test_a_run_is_calibrated_and_scored_on_its_data_as_they_are(model, spectra):
    model, stored = copy.deepcopy(model), replace(spectra, fid=phased(spectra.fid, 1))
    with pytest.raises(InputError, match="does not decay"):
        model.estimate(stored.fid)
    calibrate(model, stored)
    scores = assess(model, spectra.task, stored, spectra.concentrations_mm.mean(0)).scores
    expected = mrsbench.score(model.estimate(stored.fid, check=False), stored)
    assert scores["tNAA"]["coverage95"] == expected.coverage95["tNAA"] > 0.9
