"""Pulse sequences as lists of ideal pulses and delays that follow the excitation."""

from dataclasses import dataclass

from mrsbench.physics.acquisition import Acquisition

# Scanners keep the first PRESS echo as short as their pulses allow, which is about this long.
_SHORTEST_TE1_MS = 11.0
_USUAL_TM_MS = 10.0


@dataclass(frozen=True)
class Delay:
    duration_ms: float


@dataclass(frozen=True)
class Pulse:
    """A hard pulse about x, after which crushers leave only coherence of `order`."""

    angle_deg: float
    order: int


@dataclass(frozen=True)
class PulseSequence:
    """`first_order` is the coherence order kept after excitation. Order -1 is detected."""

    first_order: int
    steps: tuple[Delay | Pulse, ...]


def pulse_sequence(acquisition: Acquisition) -> PulseSequence:
    te = acquisition.te_ms
    match acquisition.sequence:
        case "fid":
            return _echo_train()
        case "special":
            return _echo_train(te)
        case "press":
            te1 = acquisition.te1_ms
            te1 = min(te / 2, _SHORTEST_TE1_MS) if te1 is None else te1
            return _echo_train(te1, te - te1)
        case "slaser":
            return _echo_train(*[te / 4] * 4)
        case "steam":
            tm = _USUAL_TM_MS if acquisition.tm_ms is None else acquisition.tm_ms
            half = Delay(te / 2)
            return PulseSequence(1, (half, Pulse(90, 0), Delay(tm), Pulse(90, -1), half))


def _echo_train(*echo_times_ms: float) -> PulseSequence:
    first_order = order = -((-1) ** len(echo_times_ms))
    steps: list[Delay | Pulse] = []
    for te in echo_times_ms:
        order = -order
        steps += [Delay(te / 2), Pulse(180, order), Delay(te / 2)]
    return PulseSequence(first_order, tuple(steps))
