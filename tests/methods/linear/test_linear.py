import json

import pytest
import torch

from mrsbench import load_estimator
from mrsbench.methods.linear.ridge import ridge_solutions

LINEAR = "model=linear", "data=human3t", "~logger"
ENOUGH = "data.epoch_size=2048", "data.batch_size=256", "data.validation_size=64"


def test_ridge_is_least_squares_with_a_row_for_each_weights_penalty():
    torch.manual_seed(0)
    x, y, penalties = torch.randn(40, 5) + 2, torch.randn(40, 3) - 1, [1e-9, 0.5]
    solutions = ridge_solutions(zip(x.split(16), y.split(16), strict=True), penalties)
    for penalty, (weights, bias) in zip(penalties, solutions, strict=True):
        with_ones = torch.cat([x, torch.ones(40, 1)], dim=1)
        design = torch.cat([with_ones, (40 * penalty) ** 0.5 * torch.eye(5, 6)])
        expected = torch.linalg.lstsq(design, torch.cat([y, torch.zeros(5, 3)])).solution
        torch.testing.assert_close(torch.cat([weights, bias[None]]), expected)


@pytest.mark.usefixtures("undrawn_pages")
def test_one_solve_with_the_best_penalty_beats_the_blind_guess(smoke_run, data_of):
    # The first penalty overfits 2048 spectra, and the last leaves only the blind guess.
    run = smoke_run(*LINEAR, *ENOUGH, "model.penalties=[1e-9,1,1e6]")
    scores = json.loads((run / "metrics.json").read_text())["test"]
    assert scores["mean_mape"] < scores["mean_blind_mape"]
    naa = scores["metabolites"]["NAA"]
    assert naa["mape"] < 0.6 * naa["blind_mape"]
    assert not (run / "checkpoints").exists()

    model, test = load_estimator(run), data_of("human3t", "data.test_size=24").held_out("test")
    column = model.names.index("NAA")
    error = model.estimate(test.fid).concentrations.value / test.concentrations_mm[:, [column]] - 1
    assert 100 * error[:, column].abs().mean() == pytest.approx(naa["mape"])
