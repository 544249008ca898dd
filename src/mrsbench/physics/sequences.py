"""Pulse sequences, as lists of pulses and of the delays between their centres."""

from dataclasses import dataclass

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.pulses import IDEAL, PulseSet
from mrsbench.physics.waveforms import ShapedPulse


@dataclass(frozen=True)
class Delay:
    duration_ms: float


@dataclass(frozen=True)
class Pulse:
    """A pulse, after which crushers leave only coherence of `order`. Order -1 is detected.

    Attributes:
        angle_deg: Of the instantaneous pulse about x that is played where there is no `shape`.
        shape: A pulse that selects a slab along an axis of its own.
        first_of_pair: Whether the next pulse selects the same slab, as in sLASER.
    """

    angle_deg: float
    order: int
    shape: ShapedPulse | None = None
    first_of_pair: bool = False


PulseSequence = tuple[Delay | Pulse, ...]


def pulse_sequence(acquisition: Acquisition, pulses: PulseSet = IDEAL) -> PulseSequence:
    """From equilibrium to the first sample. Timings that `acquisition` lacks are the pulses'."""
    timed = pulses.timed(acquisition)
    te = timed.te_ms
    match timed.sequence:
        case "fid":
            return Pulse(90, -1), Delay(te)
        case "special":
            # Its inversion only signs the magnetisation along z, which all spins have alike.
            return _echo_train([te], pulses.excitation, pulses.refocusing)
        case "press":
            assert timed.te1_ms is not None
            echoes = [timed.te1_ms, te - timed.te1_ms]
            return _echo_train(echoes, pulses.excitation, pulses.refocusing)
        case "slaser":
            assert timed.echo_times_ms is not None
            first, middle, last = timed.echo_times_ms
            echoes = [first, middle / 2, middle / 2, last]
            return _echo_train(echoes, pulses.excitation, pulses.adiabatic, paired=True)
        case "steam":
            assert timed.tm_ms is not None
            excite, store, recall = (Pulse(90, order, pulses.excitation) for order in (1, 0, -1))
            return excite, Delay(te / 2), store, Delay(timed.tm_ms), recall, Delay(te / 2)


def _echo_train(
    echo_times_ms: list[float],
    excitation: ShapedPulse | None,
    refocusing: ShapedPulse | None,
    paired: bool = False,
) -> PulseSequence:
    order = -((-1) ** len(echo_times_ms))
    steps: list[Delay | Pulse] = [Pulse(90, order, excitation)]
    for index, te in enumerate(echo_times_ms):
        order = -order
        pulse = Pulse(180, order, refocusing, first_of_pair=paired and index % 2 == 0)
        steps += [Delay(te / 2), pulse, Delay(te / 2)]
    return tuple(steps)
