import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mrsbench.physics.acquisition import SEQUENCES, Acquisition
from mrsbench.physics.basis import simulate_basis
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.density_matrix import simulate_fids
from mrsbench.physics.metabolites import canonical_name
from mrsbench.physics.sequences import pulse_sequence
from mrsbench.physics.signal import voigt
from mrsbench.physics.spin_systems import SpinGroup, known_metabolites, spin_system

TIME_S = np.arange(512) / 2000
J_HZ = 7.0
# A thousand ppm apart, two spins are weakly coupled to within a part in ten thousand.
AX = SpinGroup((4.65, 1004.65), ((0, 1, J_HZ),))


def acquisition(sequence, te_ms, **timing):
    return Acquisition(123.2, 2000, 512, sequence, te_ms, **timing)


def simulate_fid(groups, acquisition):
    return simulate_fids(groups, acquisition, [pulse_sequence(acquisition)])[0]


def line(ppm):
    return np.exp(2j * np.pi * (ppm - 4.65) * 123.2 * TIME_S)


@given(st.sampled_from(SEQUENCES), st.floats(0, 300), st.floats(0, 9))
def test_a_singlet_is_refocused_by_every_echo_and_runs_on_through_a_delay(sequence, te_ms, ppm):
    fid = simulate_fid([SpinGroup((ppm,), copies=3)], acquisition(sequence, te_ms))
    turns = (ppm - 4.65) * 123.2 * te_ms / 1000 * (sequence == "fid")
    np.testing.assert_allclose(fid, 3 * line(ppm) * np.exp(2j * np.pi * turns), atol=1e-8)


@given(st.floats(0.01, 0.5), st.floats(2, 18))
def test_pulse_acquire_gives_the_ab_quartet(gap_ppm, j_hz):
    group = SpinGroup((3 - gap_ppm / 2, 3 + gap_ppm / 2), ((0, 1, j_hz),))
    root = np.hypot(gap_ppm * 123.2, j_hz)
    inner = (1 + j_hz / root) * np.cos(np.pi * (root - j_hz) * TIME_S)
    outer = (1 - j_hz / root) * np.cos(np.pi * (root + j_hz) * TIME_S)
    fid = simulate_fid([group], acquisition("fid", 0))
    np.testing.assert_allclose(fid, (inner + outer) * line(3), atol=1e-7)


@given(st.floats(0.02, 0.5), st.floats(0, 200))
def test_the_spin_echo_of_an_ab_pair_follows_hahn_and_maxwell(gap_ppm, te_ms):
    group = SpinGroup((3, 3 + gap_ppm), ((0, 1, J_HZ),))
    root, te = np.hypot(gap_ppm * 123.2, J_HZ), te_ms / 1000
    mixing, a, b = J_HZ / root, np.pi * J_HZ * te, np.pi * root * te
    echo = (1 - mixing**2 + mixing**2 * np.cos(b)) * np.cos(a) + mixing * np.sin(b) * np.sin(a)
    assert simulate_fid([group], acquisition("special", te_ms))[0] == pytest.approx(2 * echo)


@pytest.mark.parametrize("sequence", ["special", "press", "slaser"])
@pytest.mark.parametrize("te_ms", [20, 70, 1000 / J_HZ])
def test_echoes_refocus_shifts_but_not_weak_coupling(sequence, te_ms):
    expected = np.cos(np.pi * J_HZ * (TIME_S + te_ms / 1000)) * (line(4.65) + line(1004.65))
    np.testing.assert_allclose(
        simulate_fid([AX], acquisition(sequence, te_ms)), expected, atol=2e-3
    )


@given(st.floats(1, 280), st.floats(1, 30))
def test_steam_keeps_z_magnetisation_and_zero_quantum_coherence(te_ms, tm_ms):
    gap_hz, te, tm = 1000 * 123.2, te_ms / 1000, tm_ms / 1000
    cos2, sin2 = np.cos(np.pi * J_HZ * te / 2) ** 2, np.sin(np.pi * J_HZ * te / 2) ** 2
    zero_quantum = np.cos(2 * np.pi * gap_hz * tm) * (1 - np.cos(np.pi * gap_hz * te))
    first = simulate_fid([AX], acquisition("steam", te_ms, tm_ms=tm_ms))[0]
    assert first == pytest.approx(2 * cos2 - sin2 * zero_quantum, abs=2e-3)


def test_lactate_is_inverted_at_an_echo_time_of_one_over_j():
    def methyl_area(te_ms):
        basis = simulate_basis(["Lac"], Acquisition(400.2, 5000, 4096, "press", te_ms), 3)
        return to_spectrum(basis.fids[0])[basis.acquisition.band(1.1, 1.5)].real.sum()

    assert methyl_area(1000 / 6.933) / methyl_area(0) == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize(("nucleus", "states"), [("31P", [-0.5, 0.5]), ("14N", [-1, 0, 1])])
def test_a_heteronucleus_splits_a_line_and_is_refocused(nucleus, states):
    fid = simulate_fid([SpinGroup((3.0, nucleus), ((0, 1, 6.0),))], acquisition("press", 80))
    splitting = np.mean([np.exp(2j * np.pi * 6 * m * TIME_S) for m in states], axis=0)
    np.testing.assert_allclose(fid, splitting * line(3), atol=1e-8)


@pytest.mark.parametrize("name", known_metabolites())
def test_area_is_the_number_of_protons(name):
    groups = spin_system(name)
    protons = sum(g.copies * sum(not isinstance(s, str) for s in g.spins) for g in groups)
    assert simulate_fid(groups, acquisition("fid", 0))[0] == pytest.approx(protons, rel=1e-5)


def test_press_basis_matches_the_fitting_challenge(shared_data):
    press = Acquisition(123.22, 4000, 2048, "press", 30, te1_ms=11)
    band = press.band(0.5, 4.2)
    files = [f for f in (shared_data / "challenge/basis_text").glob("*.txt") if f.stem != "Mac"]
    assert len(files) == 21
    for file in files:
        name = canonical_name(file.stem)
        stored = torch.from_numpy(np.loadtxt(file) @ [1, -1j]).to(torch.complex64)
        theirs = to_spectrum(stored * voigt(press.time_s(), lorentz_hz=3))[band]
        ours = to_spectrum(simulate_basis([name], press, 5).fids[0])[band]
        correlation = torch.vdot(ours, theirs).abs() / ours.norm() / theirs.norm()
        assert correlation >= (0.967 if name == "GSH" else 0.985), name
        percent_apart = 100 * float(theirs.norm() / ours.norm() - 1)
        assert abs(percent_apart) <= (10 if name == "GSH" else 5), name
