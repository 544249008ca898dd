import numpy as np
import pytest

from mrsbench.evaluation.leaderboard.foreign_spectra import (
    Ranges,
    Signal,
    clean_macromolecules,
    draw_spectrum,
)

GRID = Signal(np.zeros(1024, complex), 123.2, 2500)


def lines(grid, ppm, width_hz):
    hz = (np.array(ppm)[:, None] - 4.65) * grid.frequency_mhz
    return np.exp((2j * np.pi * hz - np.pi * width_hz) * grid.time_s)


def test_a_nulled_scan_loses_its_water_phase_shift_and_offset():
    theirs = Signal(np.zeros(2048, complex), 127.7, 2000)
    scan = lines(theirs, [0.875, 2.0], 25).sum(0) + 30 * lines(theirs, [4.6], 6)[0]
    scan[0] += 0.5
    found = GRID.with_samples(clean_macromolecules(theirs.with_samples(1j * scan), GRID))
    expected = GRID.with_samples(lines(GRID, [0.915, 2.04], 21).sum(0))
    a, b = (each.spectrum(0, 5)[1].real for each in (found, expected))
    assert np.linalg.norm(a / a.max() - b / b.max()) < 0.12 * np.linalg.norm(b / b.max())


def test_a_spectrum_has_its_drawn_concentrations_width_and_snr():
    basis = GRID.with_samples(lines(GRID, [2.0, 3.0], 0))
    water = Signal(lines(GRID, [4.7], 9)[0] * 2j, 123.2, 2500)
    fixed = [(value, value) for value in (1e-9, 0.05, 0, 200, 1e-9, 0)]
    fid, truth = draw_spectrum(
        basis, np.ones(2), lines(GRID, [0.9], 20)[0], [water], Ranges((0.5, 1.5), *fixed),
        np.random.default_rng(0),
    )  # fmt: skip
    expected = truth @ lines(GRID, [2.0, 3.0], 0.05 * 123.2)
    turn = np.vdot(expected, fid) / np.vdot(expected, expected)
    assert abs(turn) == pytest.approx(1, abs=0.03)
    peak = GRID.with_samples(expected).spectrum(0.5, 4.2)[1].real.max()
    assert peak / (fid[-400:].real.std() * 32) == pytest.approx(200, rel=0.12)
