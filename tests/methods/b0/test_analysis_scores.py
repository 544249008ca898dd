import numpy as np
import pytest
import torch
from scipy import stats

from mrsbench.methods.b0.analysis.comparisons import SiteErrors


def test_the_statistics_agree_with_a_linear_model():
    percent = torch.randn(2, 4, 7, generator=torch.Generator().manual_seed(0)).double()
    percent[0, 1] += 2
    errors = SiteErrors(("a", "b"), tuple("wxyz"), percent, torch.ones(7))
    method, ratio, _ = np.indices(percent.shape).reshape(3, -1)

    def left(*factors):
        design = np.hstack([np.eye(8)[factor] for factor in factors])
        values = percent.flatten().numpy()
        return np.square(values - design @ np.linalg.lstsq(design, values)[0]).sum()

    additive, full = left(method, ratio), left(4 * method + ratio)
    expected = [left(ratio) - additive, (left(method) - additive) / 3, (additive - full) / 3]
    effects = errors.anova().values()
    assert [effect.f for effect in effects] == pytest.approx(np.array(expected) / (full / 48))
    assert [effect.df for effect in effects] == [(1, 48), (3, 48), (3, 48)]

    f = 7 / 2 * percent.mean(2).diff(dim=0)[0].numpy() ** 2 / (full / 48)
    assert errors.sidak_p() == pytest.approx(1 - stats.f.cdf(f, 1, 48) ** 4)
