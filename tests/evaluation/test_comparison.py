from types import SimpleNamespace

import pytest
import torch

from mrsbench.estimators.estimate import Estimate
from mrsbench.evaluation.comparison import difference
from mrsbench.evaluation.metrics import mape, r2
from mrsbench.evaluation.truth import Truth

NAMES, COUNT = ("Cr", "mI"), 500


def answering(values, truth):
    estimate = Estimate.from_covariance(NAMES, values, torch.ones_like(values).diag_embed())
    return SimpleNamespace(estimate=estimate, truth=Truth.of(NAMES, truth), snr=truth[:, 0])


def test_a_difference_is_paired_and_has_the_interval_of_a_mean():
    generator = torch.Generator().manual_seed(0)
    truth = 5 + 5 * torch.rand(COUNT, 2, generator=generator)
    shared, own = torch.randn(2, COUNT, 2, generator=generator)
    better, worse = truth + shared, truth + 1.1 * shared + 0.05 * own
    models = answering(better, truth), answering(worse, truth)

    found = difference(*models, NAMES, "mape")
    expected = (mape(worse, truth) - mape(better, truth)).mean()
    assert found.value == pytest.approx(float(expected), abs=1e-4)
    by_spectrum = 100 * (((worse - truth).abs() - (better - truth).abs()) / truth).mean(1)
    half = 1.96 * float(by_spectrum.std()) / COUNT**0.5
    assert [found.value - found.low, found.high - found.value] == pytest.approx(
        [half] * 2, rel=0.15
    )

    found = difference(*models, NAMES, "normalised_rmse")
    expected = ((1 - r2(worse, truth)).sqrt() - (1 - r2(better, truth)).sqrt()).mean()
    assert 0 < found.low < found.value < found.high
    assert found.value == pytest.approx(float(expected), abs=1e-5)
