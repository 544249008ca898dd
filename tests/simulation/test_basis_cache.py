from dataclasses import replace
from unittest.mock import Mock

import pytest

from mrsbench.physics.acquisition import Acquisition
from mrsbench.simulation import basis_cache as cache
from mrsbench.simulation.basis_cache import cached_basis

PRESS = Acquisition(123.2, 2000, 64, "press", 30)


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.setenv("MRSBENCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "simulate_basis", Mock(wraps=cache.simulate_basis))
    return cache.simulate_basis


def test_a_basis_is_simulated_once_for_each_setting(simulate):
    first, again = (cached_basis(["Cr", "Lac"], PRESS, 2) for _ in range(2))
    assert again.fids.equal(first.fids)
    assert simulate.call_count == 1
    cached_basis(["Lac", "Cr"], PRESS, 2)
    cached_basis(["Cr", "Lac"], replace(PRESS, te_ms=35), 2)
    cached_basis(["Cr", "Lac"], PRESS, 3)
    assert simulate.call_count == 4


def test_a_damaged_cache_entry_is_simulated_again(simulate, tmp_path):
    first = cached_basis(["Cr"], PRESS, 2)
    (entry,) = tmp_path.rglob("*.bin")
    entry.write_bytes(entry.read_bytes()[:-4] + b"oops")
    assert cached_basis(["Cr"], PRESS, 2).fids.equal(first.fids)
    assert simulate.call_count == 2


def test_an_unwritable_cache_does_no_harm(simulate, tmp_path):
    (tmp_path / "cache").touch()
    assert cached_basis(["Cr"], PRESS, 2).names == ("Cr",)
