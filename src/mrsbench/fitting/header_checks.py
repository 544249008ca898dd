"""What a spectrum shows of the frequency and the echo time that its header states.

The fit bends to a wrong header: it moves single metabolites, and gives the multiplets that it
cannot match to the macromolecules. So both checks read the data. They see only their sharp
features, through the filter

    R(f) = sum_nu y(nu) conj(K(nu - f)),    K(nu) = 1 / (w + 2 i nu)^3

which weights the FID by t^2 exp(-pi w t), and so hides macromolecules, lipids and baseline.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mrsbench.fitting.band import Band
from mrsbench.physics.conventions import REFERENCE_PPM
from mrsbench.physics.metabolites import singlet_ppm

_WIDTH_PPM = 0.07  # w
# The places f.
_LOW_PPM, _HIGH_PPM, _STEP_PPM = 1.8, 3.5, 0.005
# NAA is sought this far from its place, and the others at up to this share of their distance.
_REACH_PPM, _MOST_STRETCH = 0.12, 0.12
# All three may move together by this much from there.
_MOVE_PPM = 0.03
# Each singlet must stand this many SDs clear, and NAA must reach this share of the highest, as
# other peaks would pass for it in a tumour.
_CLEAR_PEAK, _NAA_SHARE = 4, 0.5
# A stretch counts if it raises the singlets' summed power by this many variances of the noise, and
# by this share, since the top of a broad or split line has no sure place.
_CLEAR_GAIN, _GAIN_SHARE = 16, 0.12
# NAA's aspartyl protons, which change with the echo time while its singlet does not.
_ASPARTYL_PPM = (2.42, 2.8)
# Their share is raised by this many SDs.
_MARGIN_SDS = 3


class SharpFeatures:
    """The filter, for phased spectra [spectrum, point] on `band` whose peaks lie in place."""

    def __init__(self, band: Band, frequency_mhz: float) -> None:
        ppm = REFERENCE_PPM + band.frequency_hz / frequency_mhz
        self._places = torch.arange(_LOW_PPM, _HIGH_PPM, _STEP_PPM, device=ppm.device)
        inverse = 1 / (_WIDTH_PPM - 2j * (ppm[:, None] - self._places))
        kernel = inverse * inverse * inverse
        self._kernel = kernel / torch.view_as_real(kernel).square().sum((0, 2)).sqrt().max()
        self._is_whole = not band.leaves_out(self._places).any()

    def stretch(self, data: Tensor, noise: Tensor) -> Tensor:
        """The share [spectrum] by which creatine and choline lie further from NAA than they should.

        It is 0 where the three singlets do not show one clearly.

        Args:
            data: The spectra.
            noise: [spectrum], the SD of their real part.
        """
        filtered = (data / noise[:, None]) @ self._kernel
        power = filtered.real.square().addcmul_(filtered.imag, filtered.imag)
        naa_ppm = singlet_ppm("tNAA")
        near = (self._places - naa_ppm).abs() < _REACH_PPM
        steps, moves = round(_MOST_STRETCH / _STEP_PPM), round(_MOVE_PPM / _STEP_PPM)
        stretches = _STEP_PPM * torch.arange(-steps, steps + 1, device=data.device)
        distances = [singlet_ppm(name) - naa_ppm for name in ("tNAA", "tCr", "tCho")]
        offsets = (1 + stretches[:, None]) * stretches.new_tensor(distances) / _STEP_PPM
        moved = torch.arange(-moves, moves + 1, device=data.device)
        # Each spectrum is read at the `reach` from its NAA. `trials` is [stretch, move, singlet].
        reach, trials = (moved[:, None] + offsets.round().long()[:, None]).unique(
            return_inverse=True
        )
        places = (power * near).argmax(1, keepdim=True) + reach
        power = power.gather(1, places.clamp_(0, power.shape[1] - 1))
        summing = one_hot(trials, len(reach)).sum(2).flatten(0, 1).to(power)
        scores, move = (power @ summing.T).unflatten(1, trials.shape[:2]).max(2)
        score, best = scores.max(1)
        peaks = power.gather(1, trials[best, move.gather(1, best[:, None])[:, 0]])
        clear = (peaks.amin(1) > _CLEAR_PEAK**2) & (peaks[:, 0] > _NAA_SHARE**2 * peaks.amax(1))
        clear &= score - scores[:, steps] > (_GAIN_SHARE * score).clamp(min=_CLEAR_GAIN)
        return stretches[best].where(clear & self._is_whole, 0)

    def multiplet_share(self, data: Tensor, metabolites: Tensor, noise: Tensor) -> Tensor:
        """At most how much [spectrum] of NAA's expected multiplets the data hold: 1 if all is well.

        Args:
            data, noise: As for `stretch`.
            metabolites: Their fitted spectra, in which NAA's singlet fixes its multiplets.
        """
        inside = (self._places > _ASPARTYL_PPM[0]) & (self._places < _ASPARTYL_PPM[1])
        kernel = self._kernel[:, inside]
        weights = (metabolites @ kernel @ kernel.mH).conj()
        found, expected = ((weights * each).sum(1).real for each in (data, metabolites))
        sd = noise * weights.abs().square().sum(1).sqrt()
        share = ((found + _MARGIN_SDS * sd) / expected).nan_to_num(1)
        return share if self._is_whole else torch.ones_like(share)
