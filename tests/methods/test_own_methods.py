import json

import pytest
import torch

from mrsbench import load_estimator
from mrsbench.quantification.models import WEIGHTS
from mrsbench.simulation.simulator import Simulator


def scores(run):
    return json.loads((run / "metrics.json").read_text())["test"]["metabolites"]


def test_a_posterior_learns_within_a_hundred_steps(smoke_run):
    sizes = "data.batch_size=64", "data.epoch_size=6400", "data.test_size=256"
    naa = scores(smoke_run("model=posterior", "data=human3t", *sizes))["NAA"]
    assert naa["r2"] > 0.75
    assert naa["mape"] < naa["blind_mape"] / 2


def test_a_posterior_that_reads_downfield_signals_refuses_real_scans(
    smoke_run, brain, tmp_path, refusal
):
    run, scan = smoke_run("model=posterior", "data=human3t"), tmp_path / "a.nii"
    brain.write(scan, brain.fid())
    assert "downfield=false" in refusal("quantify", scan, "--model", run, "--out", tmp_path / "out")


@pytest.mark.parametrize("data", ["rat94t", "slaser3t"])
def test_even_an_untrained_hybrid_follows_the_truth(smoke_run, data):
    assert scores(smoke_run("model=hybrid", f"data={data}"))["tNAA"]["r2"] > 0.8


def test_the_shipped_weights_are_small_accurate_and_calibrated():
    files = sorted(WEIGHTS.glob("*.safetensors"))
    assert len(files) == 4
    assert sum(file.stat().st_size for file in files) <= 10e6
    for model in map(load_estimator, files):
        batch = Simulator(model.task).fixed_set(64, "validation", 0)
        found = model.estimate(batch.fid).select(model.task.names).concentrations
        assert 0.92 < found.covers(batch.concentrations_mm).float().mean() < 0.98
        naa = model.task.names.index("NAA")
        assert (
            torch.corrcoef(torch.stack([found.value, batch.concentrations_mm])[..., naa])[0, 1]
            > 0.9
        )
