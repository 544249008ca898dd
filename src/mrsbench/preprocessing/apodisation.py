"""Finding the window that an FID was multiplied by, from how its noise falls with time.

A receiver's noise is the same all along an FID. After a window
w(t) = exp(-a t - b t^2), its power at frequencies without signal is sigma^2 w(t)^2.
"""

import math

import torch
from torch import Tensor

_FRAMES = 32
_SHORTEST_FRAME = 32
# The start holds broad signals at every frequency, and the end can ring after a scanner's filter.
_FITTED_SHARES = (0.2, 0.9)
_FEWEST_FRAMES = 8
# Noise is measured at this share of the frequencies, the quietest.
_QUIET_SHARE = 0.4
# Noise is flat, and the skirt of a line is not: the quieter half has this share of the power.
_FLATNESS = 0.05
# Leaks less than 1e-8 of a line's power to other frequencies.
_KAISER_BETA = 12.0
# As powers: below these shares of the frame's highest line or of the FID's largest sample, there
# may be only leakage or rounding.
_LEAKAGE = 1e-6
_ROUNDING = 1e-13
# The noise power must fall by this factor, and by so many standard errors.
_LEAST_FALL = 2.5
_STANDARD_ERRORS = 6
# A frame's log power scatters by about this over the square root of its points.
_SCATTER = 3.0
# A shape must fit within so many times that: a simple one, or else the general one.
_SIMPLE_MISFIT, _MISFIT = 1.1, 1.3
# The window is undone as far as the noise stays within this factor of it, in power.
_TRUSTED_EXCESS = 10


def find_window(fids: Tensor) -> tuple[bool, Tensor | None]:
    """Whether `fids` [row, time] were apodised, and the window [time] if it has a usual shape.

    The window is shorter than the FIDs if it pushed their end below the precision of their numbers.
    """
    points = fids.shape[1]
    size = max(points // _FRAMES, _SHORTEST_FRAME)
    if points < _FEWEST_FRAMES * size:
        return False, None
    fids = (fids / fids.abs().max()).to(torch.complex128)
    taper = torch.kaiser_window(
        size, periodic=True, beta=_KAISER_BETA, dtype=torch.float64, device=fids.device
    )
    frames = fids.unfold(1, size, size // 2) * taper / taper.norm()
    power = torch.fft.fft(frames).abs().square().mean(0)
    # Ranked in the first half, where the frequencies that hold signal show best.
    ranks = power[: len(power) // 2].clamp(min=1e-300).log().mean(0).argsort()
    quiet = power[:, ranks[: round(_QUIET_SHARE * size)]]
    noise, quietest = quiet.mean(1), quiet[:, : quiet.shape[1] // 2].mean(1)
    centres = (size / 2 + size // 2 * torch.arange(len(noise), device=fids.device)).double()

    # An end that low may have levelled off on rounding errors.
    end = noise[-_FEWEST_FRAMES // 2 :].median()
    last = (centres * (noise > (_TRUSTED_EXCESS * end if end < _ROUNDING else 0))).max()
    low, high = (share * last for share in _FITTED_SHARES)
    fitted = (centres > low) & (centres < high) & (noise > _LEAKAGE * power.amax(1))
    fitted &= quietest > _FLATNESS * noise
    if fitted.sum() < _FEWEST_FRAMES:
        return False, None
    time, level = centres[fitted] / points, noise[fitted].log()
    # Both halves must fall: a decaying artefact levels off on the noise.
    middle, scatter = len(time) // 2, _SCATTER / math.sqrt(size)
    early, centre, late = (part.median() for part in level.tensor_split(3))
    least = max(math.log(_LEAST_FALL), _STANDARD_ERRORS * scatter / math.sqrt(middle))
    if early - late < least or centre - late < (early - late) / 4:
        return False, None

    # Exponential, Gaussian, or both.
    for powers in ((0, 1), (0, 2), (0, 1, 2)):
        exponents = torch.tensor(powers, device=fids.device)
        terms = time[:, None] ** exponents
        weights = terms.pinverse() @ level
        if (terms @ weights - level).std() < (
            _MISFIT if len(powers) == 3 else _SIMPLE_MISFIT
        ) * scatter:
            break
    else:
        return True, None
    excess = noise.log() - (centres[:, None] / points) ** exponents @ weights
    lost = centres[(centres > high) & ~(excess.abs() < math.log(_TRUSTED_EXCESS))]
    kept = int(lost[0]) - size // 2 if len(lost) else points
    time = torch.arange(kept, device=fids.device).double()[:, None] / points
    return True, (time ** exponents[1:] @ weights[1:] / 2).exp().float()
