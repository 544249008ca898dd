"""Finding where an FID truly starts: after a digital filter's delay, at the top of the echo."""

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
_SHORTEST_DELAY = 3
_LEAST_STEP_SNR = 4

# Times are in units of 1 / frequency_mhz, which is 8 ms at 3 T.
_LATEST_TOP = 4.0
_BROAD_SIGNAL_TIME = 2.5
# The top's power over that of the first points. A shorter rise is left to the fit's phase.
_LEAST_RISE = 1.3
# NAA, creatine, choline and creatine's second line.
_SINGLETS_PPM = (2.008, 3.027, 3.208, 3.913)
_SINGLET_WIDTH_PPM = 0.04
_SHIFT_STEP_PPM = 0.01
_SECOND_SINGLET_SHARE = 0.2
_LEAST_COHERENCE = 0.8
_LEAST_GAIN = 0.02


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
    is_quiet = power[: max(step - 1, 1)].mean() < _QUIET_POWER * height + noise
    return step if step >= _SHORTEST_DELAY and is_quiet else 0


def points_before_echo(fids: Tensor, acquisition: Acquisition) -> int:
    """How many points of the metabolite `fids` [row, time] come before the top of the echo.

    All lines are in phase at the top, so the FID is highest there. Lipids, an inverted doublet or
    a spurious echo can also make a later point the highest, so the singlets must confirm it.
    """
    dry = remove_water(fids, acquisition)
    latest = round(_LATEST_TOP / acquisition.frequency_mhz * acquisition.bandwidth_hz)
    power = (
        dry[:, : max(min(latest, int(_SEARCHED_SHARE * dry.shape[1])), 2)].abs().square().mean(0)
    )
    top = int(power.argmax())
    # The very first point is often halved.
    if power[top] < _LEAST_RISE * power[:2].max():
        return 0
    amplitudes, later = (_singlets(dry[:, n:], acquisition) for n in (0, top))
    sizes = later.abs().square().sum(0).sqrt().sort().values
    if sizes[-2] < _SECOND_SINGLET_SHARE * sizes[-1]:
        return 0
    before, after = (_coherence(each) for each in (amplitudes, later))
    return top if after > max(_LEAST_COHERENCE, before + _LEAST_GAIN) else 0


def _singlets(fids: Tensor, acquisition: Acquisition) -> Tensor:
    """Complex amplitudes [row, singlet] at the shift and orientation that explain the most."""
    mhz = acquisition.frequency_mhz
    time_s = acquisition.time_s(fids.device)[: fids.shape[1]]
    weight = time_s**2 / (time_s**2 + (_BROAD_SIGNAL_TIME / mhz) ** 2)
    lines_hz = offset_hz(torch.tensor(_SINGLETS_PPM, device=fids.device), mhz)
    shifts_hz = mhz * torch.arange(-SEARCH_PPM, SEARCH_PPM, _SHIFT_STEP_PPM, device=fids.device)
    trials_hz = lines_hz + shifts_hz[:, None]
    trials_hz = torch.cat([trials_hz, -trials_hz])
    templates = voigt(time_s, -trials_hz.flatten(), _SINGLET_WIDTH_PPM * mhz) * weight
    amplitudes = (fids @ templates.T).unflatten(1, trials_hz.shape)
    best = amplitudes.abs().square().sum(0).sqrt().sum(1).argmax()
    return amplitudes[:, best]


def _coherence(amplitudes: Tensor) -> Tensor:
    """1 if the singlets of each row [row, singlet] have one phase. Noise averages out over rows."""
    products = amplitudes.mT @ amplitudes.conj()
    products = products - products.diag().diag()
    return products.real.sum() / products.abs().sum()
