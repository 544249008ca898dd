"""Plain spectra leave the cascade early, and doubtful ones get what the whole fit gives."""

import pytest
import torch

from mrsbench.estimators.fit import estimate_of
from mrsbench.fitting.cascade import Cascade, until_settled
from mrsbench.fitting.fitter import FitSettings, Fitter
from mrsbench.fitting.iteration import Iteration


@pytest.mark.parametrize(
    "grid", [{"te_ms": 144}, {"frequency_mhz": 297.2, "bandwidth_hz": 4000, "te_ms": 20}]
)
def test_stopping_early_needs_no_network_and_stays_near_the_whole_fit(brain, grid, monkeypatch):
    other, steps, step = brain.on(**grid), [], Iteration.forward
    fitter = Fitter(other.basis, "human", FitSettings())
    fid = torch.stack([other.fid(3, seed=seed) for seed in range(6)])

    def counted(self, state, *arguments):
        steps[-1] += len(state.unit)
        step(self, state, *arguments)

    monkeypatch.setattr(Iteration, "forward", counted)
    found = []
    for fit in (fitter, lambda fid: until_settled(fitter, fid)):
        steps.append(0)
        found.append(estimate_of(fitter, fit(fid)).select(["tNAA", "tCho", "Glx", "mI"]).ratios)
    whole, early = found
    assert steps[1] < steps[0]
    assert ((early.value - whole.value).abs() < (whole.high - whole.value) / 1.96 / 4).all()


def test_wide_lines_get_a_broad_start_only_if_their_fit_is_in_doubt(brain):
    fitter = Fitter(brain.basis, "human", FitSettings())
    wide = brain.fid(0) * brain.line(width_hz=14)
    fid = torch.stack([wide + brain.noise(sd) for sd in (0.5, 16)])
    fits = Cascade(brain.basis, fitter).finish(fid, fitter(fid))
    assert (fits.diagnosis.linewidth_hz > 0.1 * brain.acquisition.frequency_mhz).all()
    assert fits.suspects_lipids.tolist() == [False, True]
