"""Finding where an FID truly starts: after a digital filter's delay, at the top of the echo."""

from dataclasses import replace

import torch
from torch import Tensor

from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.signal import voigt
from mrsbench.preprocessing.referencing import SEARCH_PPM
from mrsbench.preprocessing.water_removal import remove_water

_SEARCHED_SHARE = 0.25
# A filter's output is half as high at time zero as just after it. Before, it rings by up to a
# tenth. These are shares of the highest power.
_STEP_POWER = 0.1
_QUIET_POWER = 0.01
# Two lines of opposite phase also start from nothing, but are not quiet for this long.
_SHORTEST_DELAY = 5
_LEAST_STEP_SNR = 4
# A step rises by this factor within three points, to this share of what follows.
_ABRUPT_RISE = 20
_REACHED_POWER = 0.6
_ONSET_NOISE = 10

# Times are in units of 1 / frequency_mhz, which is 8 ms at 3 T. A top before the earliest, under
# 43 degrees a ppm, is left to the first-order phase of the fit.
_TOP_TIMES = (0.12, 3.0)
_LATE_START_TIME = 0.5
_AGREEMENT_TIME = 0.1
# NAA and creatine come into phase again soon after this, so a later top needs a third singlet.
_REVIVAL_TIME = 0.8
# The top's power over that of the first points.
_LEAST_RISE = 1.3
# Water of this many times the metabolites' power can hide the top. The singlets are then measured
# after the skipped time, where water is a plain decay.
_HIDING_WATER = 4
_SKIPPED_TIME = 2.0
# They fade in over this time, which hides broad signals.
_RISE_TIME = 1.5
# NAA, creatine, choline and creatine's second line.
_SINGLETS_PPM = (2.008, 3.027, 3.208, 3.913)
_SINGLET_WIDTH_PPM = 0.04
_SHIFT_STEP_PPM = 0.01
# A singlet stands out with this share of the highest one's power, and this many times the noise's.
_SINGLET_SHARE = 0.04
_SINGLET_POWER = 6
# The singlets confirm the highest point if they are this coherent there, and more so than at first.
_CONFIRMING = 0.75
_LEAST_GAIN = 0.15
# Alone, they must be this coherent at the top, and no more than this at the first point.
_CONVINCING = 0.82
_INCOHERENT = 0.6
# Lines too broad to give their phases still show the echo as a lone, symmetric pulse. It lasts the
# pulse time, and has so many times the power of all that follows.
_EARLIEST_PULSE_TIME = 0.18
_PULSE_TIME = 0.5
_LONE_POWER = 2
_PULSE_SNR = 5
_ASYMMETRY = 0.1


def filter_delay(fids: Tensor) -> int:
    """How many points of `fids` [row, time] pass before the signal sets in.

    A digital filter, such as Bruker's, first puts out some 70 points that hold next to nothing.
    """
    power = fids.abs().square().mean(0)
    noise = power[-max(len(power) // 4, 1) :].median()
    power = power[: max(int(_SEARCHED_SHARE * len(power)), 1)] - noise
    height = power.max()
    # One FID's noise has spikes, which the mean of many does not.
    if height < _LEAST_STEP_SNR**2 * noise * (1 + 3 / len(fids) ** 0.5) / 2:
        return 0
    step = int((power > _STEP_POWER * height).int().argmax())
    if step < _SHORTEST_DELAY or power[: step - 1].mean() > _QUIET_POWER * height + noise:
        return 0
    reached = power[step : step + 2].max()
    is_abrupt = reached > _ABRUPT_RISE * power[step - 2]
    if is_abrupt and reached > _REACHED_POWER * power[step : step + _SHORTEST_DELAY].max():
        return step
    # An echo also dwarfs what comes before it, but rises slowly. Only noise before it is a delay.
    onset = int((power > _ONSET_NOISE * noise).int().argmax())
    return onset if onset >= _SHORTEST_DELAY else 0


def points_before_echo(fids: Tensor, acquisition: Acquisition) -> int:
    """How many points of the metabolite `fids` [row, time] come before the top of the echo.

    All lines are in phase at the top, so the FID is highest there. Lipids, an inverted doublet or
    a spurious echo can also make a later point the highest, so the singlets or the echo's symmetry
    must confirm it. Where residual water hides the top, the singlets decide alone.
    """
    points_per_time = acquisition.bandwidth_hz / acquisition.frequency_mhz
    earliest, latest = (time * points_per_time for time in _TOP_TIMES)
    if not 2 <= latest <= fids.shape[1] / 2:
        return 0
    # Points before the first show a scan that starts late, whose revivals would pass for a top.
    before = round(_LATE_START_TIME * points_per_time)
    points = torch.arange(-before, round(latest), device=fids.device)

    def coherence_from(start: int, needed: int) -> Tensor:
        grid = replace(acquisition, points=fids.shape[1] - start)
        amplitudes, lines_hz, count = _singlets(fids[:, start:], grid)
        time_s = (points - start) * acquisition.dwell_s
        return _coherence(amplitudes, lines_hz, time_s) * (count >= needed)

    dry = remove_water(fids, acquisition)
    power = dry[:, : round(latest)].abs().square().mean(0)
    top = int(power.argmax())
    # The very first point is often halved.
    if power[top] > _LEAST_RISE * power[:2].max():
        coherence = coherence_from(top, needed=2 if top < _REVIVAL_TIME * points_per_time else 3)
        if coherence[before + top] > (coherence[before] + _LEAST_GAIN).clamp(min=_CONFIRMING):
            apart = (points - top).abs() > _AGREEMENT_TIME * points_per_time + 1
            best = int(points[coherence.masked_fill(apart, -1).argmax()])
            return top if min(top, best) > earliest else 0
        if top > _EARLIEST_PULSE_TIME * points_per_time and _is_lone_pulse(
            dry, top, points_per_time
        ):
            # Inverted lipid can make such a pulse too, so even faint singlets have a veto.
            coherence = coherence_from(top, needed=0)
            return top if coherence[before + top] > coherence[before] else 0
    if (fids - dry)[:, : len(power)].abs().square().mean() < _HIDING_WATER * power.mean():
        return 0
    coherence = coherence_from(round(_SKIPPED_TIME * points_per_time), needed=3)
    best = int(points[coherence.argmax()])
    is_plain = coherence.max() > _CONVINCING and coherence[before] < _INCOHERENT
    return best if is_plain and best > earliest else 0


def _is_lone_pulse(fids: Tensor, top: int, points_per_time: float) -> bool:
    """Whether `fids` [row, time] are an echo about `top`: x(-t) = conj(x(t)), up to a phase.

    A spurious echo is not, since the FID's own start has no mirror image. Two lines that beat are,
    but they come back to the same height.
    """
    power = fids.abs().square().mean(0)
    noise = power[-len(power) // 4 :].mean()
    rise, fall = fids[:, :top], fids[:, top + 1 : 2 * top + 1].flip(1)
    if rise.shape != fall.shape:
        return False
    phase = (rise * fall).sum(1, keepdim=True).sgn()
    # Without the very first point, which is often halved.
    mismatch = (rise - phase * fall.conj()).abs().square().mean(0)[1:]
    allowed = _ASYMMETRY * (rise.abs().square() + fall.abs().square()).mean(0)[1:] + 2 * noise
    later = power[top + round(_PULSE_TIME * points_per_time) :]
    is_lone = power[top] > max(_LONE_POWER * float(later.max()), _PULSE_SNR**2 * float(noise))
    return bool(
        is_lone and mismatch.sum() < allowed.sum() and mismatch[:3].sum() < 2 * allowed[:3].sum()
    )


def _singlets(fids: Tensor, acquisition: Acquisition) -> tuple[Tensor, Tensor, int]:
    """The singlets at the shift and orientation that explain the most.

    Returns:
        Their complex amplitudes [row, singlet], their frequencies in Hz, and how many stand out.
    """
    mhz, time_s = acquisition.frequency_mhz, acquisition.time_s(fids.device)
    weight = torch.sin((time_s * mhz / _RISE_TIME).clamp(max=1) * torch.pi / 2).square()
    weight = weight * voigt(time_s, lorentz_hz=_SINGLET_WIDTH_PPM * mhz).real
    kept = int((weight > 0.01 * weight.max()).nonzero()[-1]) + 1
    lines_hz = offset_hz(torch.tensor(_SINGLETS_PPM, device=fids.device), mhz)
    shifts_hz = mhz * torch.arange(-SEARCH_PPM, SEARCH_PPM, _SHIFT_STEP_PPM, device=fids.device)
    trials_hz = torch.cat([lines_hz + shifts_hz[:, None], -lines_hz - shifts_hz[:, None]])
    weighted = (remove_water(fids, acquisition) * weight)[:, :kept]
    amplitudes = weighted @ voigt(time_s[:kept], -trials_hz.flatten()).T
    amplitudes = amplitudes.unflatten(1, trials_hz.shape)
    power = amplitudes.abs().square().mean(0)
    best = power.sqrt().sum(1).argmax()
    # One of the two orientations holds only noise.
    noise = power.unflatten(0, (2, -1)).mean((1, 2)).min()
    least = max(_SINGLET_SHARE * power[best].max(), _SINGLET_POWER * noise)
    return amplitudes[:, best], trials_hz[best], int((power[best] > least).sum())


def _coherence(amplitudes: Tensor, lines_hz: Tensor, time_s: Tensor) -> Tensor:
    """[time], the mean cosine of the phases between singlets, which is 1 at the top of an echo.

    `amplitudes` [row, singlet] are those at time zero. Noise averages out over the rows.
    """
    turns = voigt(time_s, lines_hz).T
    products = amplitudes.mT @ amplitudes.conj()
    products = products - products.diag().diag()
    return ((turns @ products) * turns.conj()).real.sum(1) / products.abs().sum()
