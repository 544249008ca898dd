import pytest
import torch

from mrsbench.estimators.residuals import ResidualCovariance
from mrsbench.methods.lee.isolation.error_table import Conditions, ErrorTable


def drawn(count, seed):
    """Conditions, and errors that grow with linewidth and fall with SNR and SBR."""
    generator = torch.Generator().manual_seed(seed)
    snr, width, sbr = 1 + 4 * torch.rand(3, count, generator=generator)
    errors = torch.randn(count, generator=generator).abs() * width / snr / sbr
    return Conditions(snr, width, sbr[:, None]), errors[:, None, None]


def test_the_largest_of_nine_errors_includes_nine_in_ten_new_ones():
    table = ErrorTable(1, 1, (10, 10, 10))
    conditions, errors = drawn(9000, seed=0)
    table.fit(conditions, conditions.sbr, errors)
    conditions, errors = drawn(4000, seed=1)
    predicted = table(conditions)
    assert float((predicted >= errors).float().mean()) == pytest.approx(0.9, abs=0.025)
    assert torch.cat([predicted, errors], dim=1)[..., 0].T.corrcoef()[0, 1] > 0.5


def test_a_bin_takes_the_errors_found_at_the_true_ratios_of_its_spectra():
    alike = torch.ones(6)
    conditions = Conditions(alike, alike, torch.tensor([1.0, 2, 3, 4, 5, 6])[:, None])
    errors = torch.tensor([1.0, 2, 3, 4, 5, 6])[:, None, None]
    table = ErrorTable(1, 1, (2, 2, 3))
    table.fit(conditions, conditions.sbr, errors)
    assert table(conditions).flatten().tolist() == [2, 2, 4, 4, 6, 6]
    # The second and third spectra truly belong in each other's bin.
    table.fit(conditions, conditions.sbr[[0, 2, 1, 3, 4, 5]], errors)
    assert table(conditions).flatten().tolist() == [4, 4, 4, 4, 6, 6]


def test_an_empty_bin_takes_its_nearest_filled_one():
    steps = torch.arange(4.0)
    table = ErrorTable(1, 1, (4, 4, 2))
    table.fit(Conditions(steps, steps, torch.ones(4, 1)), torch.ones(4, 1), steps[:, None, None])
    unseen = Conditions(torch.tensor([0.0, 3, 99]), torch.tensor([2.0, 1, 99]), torch.zeros(3, 1))
    assert table(unseen).flatten().tolist() == [1, 2, 3]


def test_residual_covariance_learns_how_errors_grow_with_noise():
    generator = torch.Generator().manual_seed(0)
    noise = 10 ** (-2 * torch.rand(4000, generator=generator))
    errors = torch.randn(4000, 2, generator=generator) * torch.stack([3 * noise, noise**0], dim=1)
    residuals = ResidualCovariance(2)
    residuals.fit(errors, noise)
    sd = residuals(torch.tensor([0.5, 0.05, 0])).diagonal(dim1=1, dim2=2).sqrt()
    expected = torch.tensor([[1.5, 1], [0.15, 1], [0.03, 1]])
    torch.testing.assert_close(sd, expected, rtol=0.1, atol=0)
