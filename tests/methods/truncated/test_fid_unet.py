"""The U-Nets for truncated FIDs, from their data to the restore command, which share one run."""

import csv
import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import torch

from mrsbench.cli.config import build, compose
from mrsbench.cli.main import main
from mrsbench.errors import InputError
from mrsbench.estimators.base import load_estimator
from mrsbench.estimators.fit import Fit, FitSettings
from mrsbench.io.lcmodel.raw import write_raw
from mrsbench.io.scans import read_scan
from mrsbench.io.scans.nifti import write_nifti_mrs
from mrsbench.methods.truncated.fillings import compare, score
from mrsbench.physics.signal import voigt
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task
from mrsbench.simulation.truncation import kept_points, truncate

DEFAULT = "model=fid_unet", "data=rat94t_truncated"
LENGTHS = [8, 16, 32, 64, 128, 256, 512, 1024]


@pytest.fixture(scope="module")
def data():
    return build(compose("train", DEFAULT).data, "data", 0)


@pytest.fixture(scope="module")
def batch(data):
    return data.simulator.fixed_set(128, "unit test", 0)


@pytest.fixture(scope="module")
def run(smoke_run):
    return smoke_run(*DEFAULT)


@pytest.fixture(scope="module")
def restorer(run):
    return load_estimator(run).restorer.requires_grad_(False)


def method_of(task, *overrides):
    return build(compose("train", overrides).model, "model", task, 0)


def cut(fid, points):
    return truncate(fid, torch.tensor(points))


def test_each_fid_is_the_start_of_its_noisy_target(batch):
    kept = kept_points(batch.fid)
    assert kept.unique().tolist() == LENGTHS
    assert torch.equal(batch.fid, truncate(batch.full_fid, kept))
    assert batch.full_fid[:, -1].all()


def test_an_untruncated_fid_comes_back_unchanged(restorer, batch):
    assert torch.equal(restorer(batch.full_fid[:4]), batch.full_fid[:4])


def test_measured_points_count_ten_times_the_prediction(restorer, batch):
    fid = cut(batch.full_fid[:4], 32)
    restored, predicted = restorer(fid), restorer.prediction(fid)
    torch.testing.assert_close(restored[:, :32], (predicted + 10 * fid)[:, :32] / 11)
    assert torch.equal(restored[:, 32:], predicted[:, 32:])


def test_points_beyond_a_trained_length_are_kept_as_measured(restorer, batch):
    fid = cut(batch.full_fid[:4], 100)
    expected = restorer(cut(fid, 64))
    expected[:, 64:100] = fid[:, 64:100]
    assert torch.equal(restorer(fid), expected)


@pytest.mark.parametrize("factor", [1e-12j, -3e9 + 1e9j])
def test_scale_and_phase_pass_through(restorer, batch, factor):
    restored = restorer(batch.fid[:8])
    assert (restorer(batch.fid[:8] * factor) / factor - restored).norm() < 1e-4 * restored.norm()


def test_scores_follow_their_definitions():
    generator = torch.Generator().manual_seed(0)
    clean = 3 + torch.linspace(0, 60, 20000).sin()[None]
    full = clean + 0.1 * torch.randn(clean.shape, generator=generator)
    noise = torch.tensor([0.01])
    assert score(clean, full, noise).fqn.item() == pytest.approx(1, abs=0.03)
    assert score(full / 2, full, noise).nmse.item() == pytest.approx(0.25)
    assert score(5 - full, full, noise).pearson_r.item() == pytest.approx(-1, abs=1e-4)


def test_a_little_training_beats_zero_filling_and_the_blind_guess(data, batch):
    method = method_of(data.task, *DEFAULT, "model.estimator.filters=24")
    sample = data.training_sample(256)
    method.estimator.restorer.adapt(sample.fid, sample.full_fid)
    optimizer = torch.optim.Adam(method.parameters(), 1e-2, fused=True)
    for number in range(120):
        optimizer.zero_grad()
        method.loss(data.simulator(24, torch.Generator().manual_seed(number))).backward()
        optimizer.step()
    scores = compare(method.estimator.restorer, data.task, batch).scores()
    assert scores["nmse_short"] < 0.8 * scores["nmse_short_blind"]
    assert scores["nmse_short_blind"] < scores["nmse_short_zero_filled"]


@pytest.mark.parametrize(
    ("ending", "filters"), [("", 59), ("_fid_to_fid", 33), ("_fid_to_spectrum", 117)]
)
def test_the_paper_experiments_have_its_filters(data, ending, filters):
    method = method_of(data.task, f"experiment=fid_unet_paper{ending}")
    restorer = method.estimator.restorer.to("meta")
    assert restorer.settings.mapping == (ending[1:] or "spectrum_to_spectrum")
    widths = [block[0].out_channels for block in (*restorer.net.across, restorer.net.bottom)]
    assert widths == [filters * 2**level for level in range(5)]
    # On the meta device, a tensor that was left on the CPU is an error.
    fid = torch.empty(2, 1024, dtype=torch.complex64, device="meta")
    assert restorer(fid).shape == fid.shape
    assert restorer.loss(fid, fid).requires_grad


def test_data_without_truncation_or_targets_is_refused(data, batch):
    whole = Task(replace(data.task.protocol, kept_points=()), data.task.basis)
    with pytest.raises(InputError, match="data=rat94t_truncated"):
        method_of(whole, *DEFAULT)
    stored = Batch(batch.fid, batch.concentrations_mm, batch.snr, batch.linewidth_hz)
    with pytest.raises(InputError, match="full version"):
        method_of(data.task, *DEFAULT).loss(stored)


def test_the_run_reports_by_length(run, data, restorer):
    test = data.simulator.fixed_set(24, "test", 0)
    kept = kept_points(test.fid)
    full = data.task.spectrum(test.full_fid).real
    metrics = json.loads((run / "metrics.json").read_text())["test"]
    for key, fid in {"nmse_short": restorer(test.fid), "nmse_short_zero_filled": test.fid}.items():
        nmse = (data.task.spectrum(fid).real - full).square().sum(1) / full.square().sum(1)
        short = nmse[(kept >= 16) & (kept <= 64)]
        assert metrics[key] == pytest.approx(short.mean().item(), rel=1e-4)
    with (run / "restoration.csv").open() as file:
        rows = {tuple(row[:4]): row[4] for row in csv.reader(file)}
    assert float(rows["1024", "linear_prediction", "nmse", ""]) == 0
    fitted = [float(rows["1024", name, "mape", "NAA"]) for name in ("restored", "zero_filled")]
    assert fitted[0] == pytest.approx(fitted[1], rel=0.01)
    assert "Restoration by kept points" in (run / "report.html").read_text("utf-8")


class TestRestoreCommand:
    @pytest.fixture
    def scan(self, tmp_path, data):
        def write(fids, *geometry, **changes):
            path = tmp_path / "scan, é=1.nii.gz"
            grid = replace(data.task.acquisition, points=fids.shape[1], **changes)
            write_nifti_mrs(path, [fids], len(fids), grid, *geometry)
            return path

        return write

    @pytest.fixture
    def restore(self, tmp_path, run):
        def command(path, *flags, out="out.nii.gz"):
            main(["restore", str(path), "--model", str(run), "--out", str(tmp_path / out), *flags])
            return read_scan(tmp_path / out)

        return command

    @pytest.fixture
    def refused(self, tmp_path, run, refusal):
        def command(path, *flags, out="out.nii.gz"):
            before = {file: file.read_bytes() for file in tmp_path.iterdir()}
            message = refusal("restore", path, "--model", run, "--out", tmp_path / out, *flags)
            assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
            return message

        return command

    @pytest.mark.parametrize("form", ["short", "zero-filled", "flag"])
    def test_each_form_of_truncation(self, scan, restore, restorer, batch, form, capsys):
        full = batch.full_fid[:3]
        padded = torch.nn.functional.pad(full[:, :64], (0, 2048 - 64))
        fids = {"short": full[:, :64], "zero-filled": padded, "flag": full}[form]
        restored = restore(scan(fids), *(["--kept-points", "64"] if form == "flag" else []))
        torch.testing.assert_close(restored.fids[:, 0, 0], restorer(cut(full, 64)))
        said = capsys.readouterr().out
        assert "3 FIDs of 64 points" in said
        assert "unlike" not in said

    @pytest.mark.parametrize("repeats", [1, 2])
    def test_an_untruncated_file_is_unchanged(self, scan, restore, batch, repeats):
        fids = batch.full_fid[:2].repeat(1, repeats)
        assert torch.equal(restore(scan(fids)).fids[:, 0, 0], fids)

    def test_a_volume_keeps_its_place_and_its_empty_voxels(self, scan, restore, batch, capsys):
        fids, affine = batch.full_fid[:6, :32].clone(), np.diag([2.0, 3, 4, 1])
        fids[1], fids[4, 7] = 0, torch.nan
        restored = restore(scan(fids, (3, 2, 1), affine))
        assert restored.shape == (3, 2, 1)
        assert np.allclose(restored.affine, affine)
        assert kept_points(restored.fids[:, 0, 0]).tolist() == [1024, 0, 1024, 1024, 0, 1024]
        assert "NaN" in capsys.readouterr().out

    def test_raw_to_raw(self, tmp_path, restore, refused, restorer, batch, data, capsys):
        fid = cut(batch.full_fid[:1], 128)
        write_raw(tmp_path / "in.RAW", fid[0, :128], data.task.acquisition)
        assert "--bandwidth-hz" in refused(tmp_path / "in.RAW")
        restored = restore(tmp_path / "in.RAW", "--bandwidth-hz", "5000", out="out.RAW")
        assert (restored.fids[:, 0, 0] - restorer(fid)).norm() < 1e-4 * fid.norm()
        assert "NUNFIL=1024, DELTAT=0.0002, HZPPPM=400.2" in capsys.readouterr().out

    def test_transients_are_averaged_and_coils_refused(
        self, scan, restore, refused, restorer, batch
    ):
        def tagged(tag):
            path = scan(batch.full_fid[:4, :32])
            image = nibabel.load(path)
            metadata = json.loads(image.header.extensions.pop().content) | {"dim_5": tag}
            extension = nibabel.nifti1.Nifti1Extension(44, json.dumps(metadata).encode())
            image.header.extensions.append(extension)
            nibabel.save(image, path)
            return path

        assert "4 coil channels" in refused(tagged("DIM_COIL"))
        expected = restorer(cut(batch.full_fid[:4].mean(0, keepdim=True), 32))
        restored = restore(tagged("DIM_DYN")).fids[:, 0, 0]
        assert (restored - expected).norm() < 1e-5 * expected.norm()

    def test_what_differs_from_training_is_told(self, scan, restore, batch, capsys):
        restore(scan(batch.full_fid[:2, :100].conj(), te_ms=20))
        said = capsys.readouterr().out
        assert all(words in said for words in ("2 of 2 FIDs", "TE 3.45", "as measured"))

    def test_bad_input(self, tmp_path, scan, refused, batch, data):
        fids = batch.full_fid[:2, :64]
        water = 1e6 * voigt(data.task.acquisition.time_s()[:64], 10.0, 15.0)
        assert "mostly water" in refused(scan(fids + water))
        assert "NaN" in refused(scan(fids * torch.nan))
        assert "only 4 points" in refused(scan(cut(fids, 4)))
        assert "bandwidth_hz=4000" in refused(scan(fids, bandwidth_hz=4000))
        assert "123.2 MHz" in refused(scan(fids, frequency_mhz=123.2, bandwidth_hz=1539))
        good = scan(fids)
        assert "has 64 points" in refused(good, "--kept-points", "65")
        assert "at least 8" in refused(good, "--kept-points", "-1")
        assert "bandwidth_hz is nan" in refused(good, "--bandwidth-hz", "nan")
        assert "one FID, not 2" in refused(good, out="out.RAW")
        assert "must end in" in refused(good, out="out.txt")
        assert "already exists" in refused(good, out=good.name)
        assert "not a writable folder" in refused(good, out=f"{good.name}/out.nii")
        Fit(data.task, FitSettings()).save(tmp_path / "fit.safetensors")
        assert "does not restore" in refused(good, "--model", tmp_path / "fit.safetensors")
        assert "is not a model" in refused(good, "--model", good)
        good.write_bytes(good.read_bytes()[:-200])
        assert good.name in refused(good)
