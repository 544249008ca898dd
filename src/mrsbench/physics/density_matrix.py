"""Density-matrix simulation of strongly coupled protons, without relaxation."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache, reduce

import numpy as np

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.sequences import Delay, PulseSequence, pulse_sequence
from mrsbench.physics.spin_systems import SpinGroup

_Z_STATES = {"31P": (-0.5, 0.5), "14N": (-1.0, 0.0, 1.0)}
_NEGLIGIBLE_AMPLITUDE = 1e-9


def simulate_fid(groups: Sequence[SpinGroup], acquisition: Acquisition) -> np.ndarray:
    """The undamped FID, scaled and phased so that an uncoupled proton starts at 1.

    Water gives that same 1 in every sequence, so STEAM's loss of half the signal cancels.
    """
    sequence = pulse_sequence(acquisition)
    unit = _transitions(np.zeros(1), np.zeros((1, 1)), sequence)[1].sum()
    fid = np.zeros(acquisition.points, dtype=complex)
    for group in groups:
        for weight, offsets_hz, couplings_hz in _proton_systems(group, acquisition.frequency_mhz):
            frequencies_hz, amplitudes = _transitions(offsets_hz, couplings_hz, sequence)
            fid += weight / unit * _sum_of_lines(frequencies_hz, amplitudes, acquisition)
    return fid


def _proton_systems(
    group: SpinGroup, frequency_mhz: float
) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """One proton-only system for each state of the heteronuclei, which only shift its lines."""
    couplings_hz = np.zeros((len(group.spins), len(group.spins)))
    for i, j, coupling_hz in group.couplings_hz:
        couplings_hz[i, j] = couplings_hz[j, i] = coupling_hz
    protons = {i: spin for i, spin in enumerate(group.spins) if not isinstance(spin, str)}
    others = {i: _Z_STATES[spin] for i, spin in enumerate(group.spins) if isinstance(spin, str)}
    offsets_hz = offset_hz(np.array(list(protons.values())), frequency_mhz)
    from_protons = couplings_hz[list(protons)]
    states = list(itertools.product(*others.values()))
    for state in states:
        splitting_hz = from_protons[:, list(others)] @ np.array(state)
        yield group.copies / len(states), offsets_hz + splitting_hz, from_protons[:, list(protons)]


def _transitions(
    offsets_hz: np.ndarray, couplings_hz: np.ndarray, sequence: PulseSequence
) -> tuple[np.ndarray, np.ndarray]:
    """The frequency and complex amplitude of each line that is there when acquisition starts."""
    count = len(offsets_hz)
    z, raising = _spin_operators(count)
    hamiltonian = np.diag(offsets_hz @ z)
    for i, j in zip(*np.nonzero(np.triu(couplings_hz)), strict=True):
        flip_flop = raising[i] @ raising[j].T
        hamiltonian += couplings_hz[i, j] * (np.diag(z[i] * z[j]) + (flip_flop + flip_flop.T) / 2)
    energies_hz, states = np.linalg.eigh(hamiltonian)

    detector = raising.sum(0)
    orders = np.subtract.outer(z.sum(0), z.sum(0))
    density = (detector if sequence.first_order == 1 else detector.T).astype(complex)
    for step in sequence.steps:
        if isinstance(step, Delay):
            phases = np.exp(-2j * np.pi * energies_hz * step.duration_ms / 1000)
            propagator = (states * phases) @ states.T
            density = propagator @ density @ propagator.conj().T
        else:
            rotation = _rotation(step.angle_deg, count)
            density = rotation @ density @ rotation.conj().T * (orders == step.order)

    amplitudes = (states.T @ density @ states) * (states.T @ detector @ states).T / 2 ** (count - 1)
    visible = np.abs(amplitudes) > _NEGLIGIBLE_AMPLITUDE
    return -np.subtract.outer(energies_hz, energies_hz)[visible], amplitudes[visible]


@cache
def _spin_operators(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each spin's Iz as a diagonal [spin, state], and its I+ [spin, state, state]."""

    def on_each_spin(operator: np.ndarray) -> np.ndarray:
        return np.array(
            [
                np.kron(np.kron(np.eye(2**i), operator), np.eye(2 ** (count - i - 1)))
                for i in range(count)
            ]
        )

    z = on_each_spin(np.diag([0.5, -0.5])).diagonal(axis1=1, axis2=2)
    return z, on_each_spin(np.array([[0.0, 1.0], [0.0, 0.0]]))


def _rotation(angle_deg: float, count: int) -> np.ndarray:
    cos, sin = math.cos(math.radians(angle_deg / 2)), math.sin(math.radians(angle_deg / 2))
    return reduce(np.kron, [np.array([[cos, -1j * sin], [-1j * sin, cos]])] * count)


def _sum_of_lines(
    frequencies_hz: np.ndarray, amplitudes: np.ndarray, acquisition: Acquisition
) -> np.ndarray:
    # Writing each time as a coarse plus a fine step turns the sum into one matrix product.
    side = math.ceil(math.sqrt(acquisition.points))
    fine = 2j * np.pi * np.outer(np.arange(side) * acquisition.dwell_s, frequencies_hz)
    return ((np.exp(fine * side) * amplitudes) @ np.exp(fine).T).ravel()[: acquisition.points]
