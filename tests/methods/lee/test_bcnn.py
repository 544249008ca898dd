import json

import torch

from mrsbench import load_estimator
from mrsbench.cli.main import main

BCNN = ("model=bcnn", "data=human3t")


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def test_a_seed_fixes_the_metrics(smoke_run):
    first = metrics(smoke_run(*BCNN))
    assert metrics(smoke_run(*BCNN, "seed=0")) == first
    assert metrics(smoke_run(*BCNN, "seed=1")) != first
    wanted = {"mape", "blind_mape", "rmse", "r2", "slope", "coverage95"}
    assert wanted <= set(first["test"]["metabolites"]["tNAA"])


def test_evaluate_repeats_the_score_and_takes_data_of_the_same_acquisition(
    smoke_run, tmp_path, refusal
):
    run = smoke_run(*BCNN)
    main(["evaluate", f"run={run}", f"out={tmp_path / 'same'}"])
    assert metrics(tmp_path / "same") == metrics(run)
    main(["evaluate", f"run={run}", "data=invivo3t", "data.test_size=8", f"out={tmp_path / 'b'}"])
    assert metrics(tmp_path / "b")["test"]["spectra"] == 8
    assert "acquired differently" in refusal("evaluate", f"run={run}", "data=rat94t")


def test_the_answer_scales_with_the_scan_and_its_uncertainties_add_up(smoke_run, data_of):
    model = load_estimator(smoke_run(*BCNN))
    fid = data_of("human3t").train_batch(0).fid[:4]
    plain, loud = model.estimate(fid), model.estimate(1e6 * fid)
    torch.testing.assert_close(
        loud.concentrations.value / 1e6, plain.concentrations.value, rtol=1e-3, atol=1e-3
    )
    aleatoric, epistemic, total = (
        plain.curves[f"{name}_sd"] for name in ("aleatoric", "epistemic", "total")
    )
    assert epistemic.min() > 0
    torch.testing.assert_close(total, torch.hypot(aleatoric, epistemic))


def test_a_model_for_another_field_is_refused(smoke_run, brain, tmp_path, refusal):
    seven = brain.on(frequency_mhz=297.2, bandwidth_hz=4000)
    scan = seven.write(tmp_path / "7t.nii", seven.fid())
    message = refusal("quantify", scan, "--model", smoke_run(*BCNN), "--out", tmp_path / "out")
    assert "trained for 2.9 T" in message
    assert "7.0 T" in message
