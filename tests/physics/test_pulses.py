from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import torch

from mrsbench.errors import InputError
from mrsbench.io.bases import read_basis
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.basis import simulate_basis
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.density_matrix import simulate_fids
from mrsbench.physics.pulse_design import goia_pulse, slr_pulse
from mrsbench.physics.pulses import IDEAL, PulseSet, preset
from mrsbench.physics.sequences import pulse_sequence
from mrsbench.physics.spin_systems import SpinGroup, spin_system

PRESS = Acquisition(123.2, 2000, 256, "press", 30)


def fid(groups, acquisition, pulses):
    return simulate_fids(groups, acquisition, [pulse_sequence(acquisition, pulses)])[0]


def tipped(pulse, offsets_hz):
    return np.abs(pulse.spinors(np.zeros(1), np.array(offsets_hz), 1)[0, :, 0, 1, 0]) ** 2


@pytest.mark.parametrize(
    ("pulse", "share", "bandwidth_hz"),
    [
        (slr_pulse(2, 8, 90), 0.5, 4000),
        (slr_pulse(5, 8, 137), np.sin(np.radians(137 / 2)) ** 2, 1600),
        (slr_pulse(5, 8, 180), 1, 1600),
        (goia_pulse(4.5, 45), 1, 10_000),
    ],
)
def test_a_designed_pulse_turns_its_slab_and_nothing_else(pulse, share, bandwidth_hz):
    assert tipped(pulse, bandwidth_hz * np.array([-0.2, 0, 0.2])) == pytest.approx(share, abs=0.02)
    assert tipped(pulse, bandwidth_hz * np.array([-0.8, 0.8])).max() < 0.01


@pytest.mark.parametrize("sequence", ["press", "steam", "special", "slaser"])
@pytest.mark.parametrize("ppm", [1.3, 3.0])
def test_a_singlet_fills_as_large_a_voxel_as_water(sequence, ppm):
    acquisition = replace(PRESS, sequence=sequence)
    singlet = [SpinGroup((ppm,))]
    # An adiabatic pulse whose gradient dips loses a little off its carrier.
    tolerance = 0.04 if sequence == "slaser" else 0.01
    expected = fid(singlet, acquisition, IDEAL)
    np.testing.assert_allclose(fid(singlet, acquisition, preset("ge")), expected, atol=tolerance)


@pytest.mark.parametrize("sequence", ["press", "steam", "special", "slaser"])
def test_short_pulses_approach_ideal_ones_as_their_slabs_edges_sharpen(sequence):
    acquisition = IDEAL.timed(replace(PRESS, sequence=sequence))
    ideal = fid(spin_system("Lac"), acquisition, IDEAL)

    def apart(sharpness):
        shapes = [slr_pulse(0.01, sharpness, flip) for flip in (90, 180)]
        short = PulseSet("short", *shapes, goia_pulse(0.02, 8 * sharpness))
        return np.linalg.norm(fid(spin_system("Lac"), acquisition, short) - ideal)

    assert apart(16) < 0.6 * apart(4)


def test_displacement_leaves_lactate_partly_upright():
    """Where the CH is not refocused, the methyl does not invert (Yablonskiy, MRM 1998;39:169)."""
    bandwidth_hz, gap_hz = 1500, (4.0974 - 1.3142) * 123.2
    pulses = PulseSet("sharp", refocusing=slr_pulse(16_000 / bandwidth_hz, 16, 180))
    acquisition = Acquisition(123.2, 2000, 2048, "special", 1000 / 6.933)
    basis = simulate_basis(["Lac"], acquisition, 4, pulses)
    ideal = simulate_basis(["Lac"], acquisition, 4)
    area, full = (
        to_spectrum(b.fids[0])[acquisition.band(1, 1.6)].real.sum() for b in (basis, ideal)
    )
    assert float(area / full) == pytest.approx(1 - 2 * gap_hz / bandwidth_hz, abs=0.06)


def test_the_split_propagator_agrees_with_integrating_every_step():
    """A spin echo of a strongly coupled pair, by one matrix exponential a step and position."""
    pulse, ppm, coupling_hz, te_s = slr_pulse(6, 6, 180), np.array([2.1, 2.6]), 12.0, 0.03
    acquisition = replace(PRESS, sequence="special")
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2
    first, second = np.kron(pauli, np.eye(2)), np.kron(np.eye(2), pauli)
    x, y, z = first + second
    coupling, step_s = (first @ second).sum(0), 0.006 / len(pulse.turns)

    def echo(offsets_hz, coupling_hz):
        free = offsets_hz[0] * first[2] + offsets_hz[1] * second[2] + coupling_hz * coupling
        wait = scipy.linalg.expm(-2j * np.pi * free * (te_s - 0.006) / 2)
        at = free + np.arange(-1500, 1500, 60)[:, None, None] * z
        total = wait
        for turns in pulse.turns.real:
            total = scipy.linalg.expm(-2j * np.pi * (at * step_s + turns * x)) @ total
        total = wait @ total
        density = (total @ (x + 1j * y) @ total.conj().swapaxes(1, 2)).sum(0)
        return np.trace(density @ (x + 1j * y))

    expected = 2 * echo((ppm - 2.7) * 123.2, coupling_hz) / echo(np.zeros(2), 0)
    group = SpinGroup(tuple(ppm), ((0, 1, coupling_hz),))
    found = fid([group], acquisition, PulseSet("one", refocusing=pulse))[0]
    assert found == pytest.approx(expected, abs=0.01)


def test_a_presets_pulses_shrink_to_a_short_echo_time_and_a_users_are_refused():
    short = replace(PRESS, sequence="special", te_ms=2.8)
    fitted = preset("generic").fitted_to(short)
    assert fitted.excitation.duration_ms + fitted.refocusing.duration_ms == pytest.approx(2.8)
    with pytest.raises(InputError, match="overlap at a TE of 2.8 ms"):  # noqa: RUF043
        replace(preset("generic"), guessed=False).fitted_to(short)


def test_the_variations_span_another_first_echo_time():
    names, pulses = ["Glu", "Gln", "mI"], preset("generic")
    basis = simulate_basis(names, PRESS, 6, pulses, varied=True)
    other = simulate_basis(names, replace(PRESS, te1_ms=19.5), 6, preset("philips"))
    change = torch.view_as_real(other.fids - basis.fids).flatten()
    rows = torch.view_as_real(basis.variations).flatten(1)
    weights = torch.linalg.pinv(rows.T) @ change
    assert (change - weights @ rows).norm() < 0.25 * change.norm()
    assert weights.norm() < 3


def test_a_stated_timing_is_not_varied():
    assert simulate_basis(["Glu"], replace(PRESS, te1_ms=12), 6, varied=True).variations is None


@pytest.mark.parametrize(
    ("folder", "frequency_mhz"),
    [
        *[(name, 127.74) for name in ("press30_philips", "press35_philips", "press35_ge")],
        *[(name, 123.26) for name in ("press30_siemens", "slaser30_ge", "steam20_siemens")],
    ],
)
def test_presets_match_the_vendors_bases(shared_data, folder, frequency_mhz):
    kind, vendor = folder.split("_")
    acquisition = Acquisition(frequency_mhz, 2500, 1024, kind[:-2], int(kind[-2:]))
    names = ["Glu", "Gln", "mI", "NAA", "Lac", "Cr"]
    theirs = read_basis(shared_data / "bases/shaped" / folder, acquisition)[0].select(names)
    ours = simulate_basis(names, acquisition, 5, preset(vendor))
    a, b = (to_spectrum(each.broadened_to(5).fids) for each in (ours, theirs))
    singlet, band = acquisition.band(2.8, 3.25), acquisition.band(0.5, 4.2)
    a = a * torch.vdot(a[-1, singlet], b[-1, singlet]) / a[-1, singlet].norm() ** 2
    percent = 100 * (a - b)[:, band].norm(dim=1) / b[:, band].norm(dim=1)
    assert percent[:4].mean() < 8
    assert percent[4] < 15
