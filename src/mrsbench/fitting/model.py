"""The signal model as the fit sees it: one parameter vector, a spectrum and its Jacobian."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.fitting.background import background, typical_macromolecules
from mrsbench.fitting.band import Band, as_real
from mrsbench.fitting.priors import Group, Priors
from mrsbench.physics.basis import Basis
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.macromolecules import LineTable
from mrsbench.physics.metabolites import MACROMOLECULES, is_background, singlet_ppm, typical_mm
from mrsbench.physics.signal import (
    GAUSSIAN_RATE,
    SignalParameters,
    shaped_elements,
    synthesize,
    voigt,
)
from mrsbench.physics.tables import table

_CREATINE_CH2_PPM = 3.92
_TYPICAL_WIDTH_PPM = 0.06
_STUDENT_DOF = 3


class SpectralModel(nn.Module):
    """The parameters are the background's, then those of `jacobian` in the order of its rows.

    The elements are the metabolites, the macromolecules, any `inserted` reference peak, and
    corrections to two moieties.
    The phase and the delay turn the data, so that the background stays in one frame.
    """

    fids: Tensor  # [element, time]
    background_fids: Tensor
    background_rows: Tensor  # [parameter, 2 * point]
    coarse: Tensor
    size_weights: Tensor

    def __init__(
        self, basis: Basis, lines: LineTable, band: Band, spread: float, inserted: Tensor | None
    ) -> None:
        super().__init__()
        self.acquisition, self.band = basis.acquisition, band
        self.basis_linewidth_hz = basis.linewidth_hz
        self.metabolites = tuple(name for name in basis.names if not is_background(name))
        if not self.metabolites:
            raise InputError("the basis holds only macromolecules and lipids, and no metabolite")
        lines = typical_macromolecules(lines)
        measured = MACROMOLECULES in basis.names
        names, fids = self._elements(basis, lines, inserted)
        self.elements, self._count = names, len(names)
        typical = typical_mm(names)

        mhz = self.acquisition.frequency_mhz
        extra_hz = max(_TYPICAL_WIDTH_PPM * mhz - basis.linewidth_hz, 0.0)
        spectra = band.spectrum(
            fids[: len(names)] * voigt(self.acquisition.time_s(), lorentz_hz=extra_hz)
        )
        magnitude = (typical[:, None] * spectra)[: len(self.metabolites) + 1].sum(0).abs()
        height, self.typical_magnitude = float(magnitude.max()), float(magnitude.mean())
        groups, background_fids = background(self.acquisition, band, height, lines, measured)
        self.priors = Priors([*groups, *self._groups(names, typical, spread)])
        weights = spectra.abs().square().sum(1).sqrt() * torch.tensor(
            [name in self.metabolites for name in names]
        )
        for name, tensor in {
            "fids": fids,
            "coarse": band.coarse(fids),
            "background_fids": background_fids,
            "background_rows": as_real(band.spectrum(background_fids)).contiguous(),
            "size_weights": weights / (weights @ typical),
        }.items():
            self.register_buffer(name, tensor, persistent=False)

    def part(self, x: Tensor, name: str) -> Tensor:
        """The named group of parameter vectors `x` [spectrum, parameter]."""
        return x[:, self.priors.slices[name]]

    def amplitudes(self, x: Tensor) -> Tensor:
        return x[:, -self._count :]

    def size(self, x: Tensor) -> Tensor:
        """The metabolites' signal as a multiple of a typical brain's."""
        return self.amplitudes(x) @ self.size_weights

    def significance(self, x: Tensor, covariance: Tensor) -> Tensor:
        """`size` in SDs, given the metabolites' covariance."""
        weights = self.size_weights[: len(self.metabolites)]
        return self.size(x) / (weights @ covariance @ weights).sqrt()

    def signal(self, x: Tensor, time_s: Tensor) -> SignalParameters:
        """The parameters for `fids` or `coarse`, without the phase, delay and background."""
        angle = self.part(x, "distortion_phase") @ self._bumps(time_s)
        return SignalParameters(
            amplitudes=torch.cat([self.amplitudes(x), self.part(x, "moieties")], dim=1),
            lorentz_hz=self.part(x, "lorentz_hz")[:, 0],
            gauss_hz=self.part(x, "gauss_hz_squared")[:, 0].clamp(min=0).sqrt(),
            shift_hz=self.part(x, "shift_hz")[:, 0],
            phase_rad=torch.zeros_like(x[:, 0]),
            element_lorentz_hz=self.part(x, "own_width_hz"),
            element_shift_hz=self.part(x, "own_shift_hz"),
            distortion=torch.complex(angle.cos(), angle.sin()) * self._shoulders(x, time_s),
        )

    def turn(self, x: Tensor, frequency_hz: Tensor) -> Tensor:
        """The factor that takes the zero- and first-order phase off the data's spectrum."""
        delay_s, phase_rad = self.part(x, "delay_s")[:, 0], self.part(x, "phase_rad")[:, 0]
        return voigt(frequency_hz, -delay_s, phase_rad=-phase_rad)

    def background(self, x: Tensor, name: str | None = None) -> Tensor:
        """The spectrum of one background group, or of all."""
        among = self.priors.slices[name] if name else slice(len(self.background_rows))
        return torch.view_as_complex(
            (x[:, among] @ self.background_rows[among]).unflatten(1, (-1, 2))
        )

    def residual(self, x: Tensor, spectrum: Tensor) -> Tensor:
        band = self.band
        fid = synthesize(self.coarse, band.time_s, self.signal(x, band.time_s))
        model = band.coarse_spectrum(fid) + self.background(x)
        return spectrum * self.turn(x, band.frequency_hz) - model

    def linearise(self, x: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """The residual [spectrum, 2 * point] and Jacobian [spectrum, parameter, 2 * point].

        The Jacobian leaves out the background, whose rows are constant.
        """
        time_s, count = self.band.time_s, self._count
        signal = self.signal(x, time_s)
        shaped = shaped_elements(self.coarse, time_s, signal)
        fid = (signal.amplitudes[:, None] @ as_real(shaped)).unflatten(-1, (-1, 2))
        fid = torch.view_as_complex(fid)
        factors = torch.cat([torch.stack([time_s**0, time_s, time_s**2]), self._bumps(time_s)])
        common = self.band.coarse_spectrum(fid * factors)
        model, by_time, by_square, bumps = common.split([1, 1, 1, len(factors) - 3], dim=1)
        unshouldered = fid / self._shoulders(x, time_s)[:, None]
        sides = self.band.coarse_spectrum(unshouldered * self._side_lines(time_s))
        elements = self.band.coarse_spectrum(shaped)
        own = self.band.coarse_spectrum(shaped[:, :count] * time_s.to(shaped.dtype))
        amplitudes = signal.amplitudes[:, :count, None]

        model = model + self.background(x)[:, None]
        frequency_hz = self.band.frequency_hz
        rows: list[tuple[Tensor, Tensor | complex]] = [
            (own, 2j * math.pi * amplitudes),
            (own, -math.pi * amplitudes.to(own.dtype)),
            (bumps, 1j),
            (sides, 1),
            (model, 1j),
            (model, 2j * math.pi * frequency_hz),
            (by_time, 2j * math.pi),
            (elements[:, count:], 1),
            (by_time, -math.pi),
            (by_square, -GAUSSIAN_RATE),
            (elements[:, :count], 1),
        ]
        sizes = [part.shape[1] for part, _ in rows]
        jacobian = model.new_empty(len(x), sum(sizes), len(frequency_hz))
        for (part, factor), out in zip(rows, jacobian.split(sizes, dim=1), strict=True):
            torch.mul(part, factor, out=out)
        residual = spectrum * self.turn(x, frequency_hz) - model[:, 0]
        return as_real(residual), as_real(jacobian)

    def _bumps(self, time_s: Tensor) -> Tensor:
        """Smooth steps [step, time] that start flat, from which the distortion is built."""
        times = time_s.new_tensor(table("fit.yaml")["distortion_times"])
        scaled = time_s.clamp(min=0) * self.acquisition.frequency_mhz / times[:, None]
        return 1 - (1 + scaled) * (-scaled.clamp(max=30)).exp()

    def _side_lines(self, time_s: Tensor) -> Tensor:
        """The change [line, time] from moving the whole area to a side line."""
        ppm = time_s.new_tensor(table("fit.yaml")["side_lines_ppm"])
        return voigt(time_s, ppm * self.acquisition.frequency_mhz) - 1

    def _shoulders(self, x: Tensor, time_s: Tensor) -> Tensor:
        lines = self._side_lines(time_s)
        return 1 + self.part(x, "side_lines").to(lines.dtype) @ lines

    def _elements(
        self, basis: Basis, lines: LineTable, inserted: Tensor | None
    ) -> tuple[tuple[str, ...], Tensor]:
        """The macromolecules are scaled so that a typical brain has amplitude 1."""
        acquisition = self.acquisition
        macromolecules = lines.line_fids(acquisition).sum(0)
        if MACROMOLECULES in basis.names:
            measured = basis.select([MACROMOLECULES]).fids[0]
            sizes = self.band.spectrum(torch.stack([macromolecules, measured])).abs().sum(1)
            macromolecules = measured * (sizes[0] / sizes[1])
        others = {MACROMOLECULES: macromolecules}
        if inserted is not None:
            others["reference"] = inserted
        fids = [*basis.select(self.metabolites).fids, *others.values(), *_moieties(basis)]
        return (*self.metabolites, *others), torch.stack(fids)

    def _groups(self, names: tuple[str, ...], typical: Tensor, spread: float) -> list[Group]:
        rows, mhz = table("fit.yaml")["lines"], self.acquisition.frequency_mhz
        bumps = len(table("fit.yaml")["distortion_times"])
        sides = len(table("fit.yaml")["side_lines_ppm"])
        width_hz = _TYPICAL_WIDTH_PPM * mhz
        free = Group("", 1, sd=1e6)
        amplitude = replace(free, dof=_STUDENT_DOF, relative=True, lowest=0.0)
        return [
            Group.from_table("own_shift_hz", len(names), rows["own_shift_ppm"], mhz),
            Group.from_table("own_width_hz", len(names), rows["own_width_hz"], (mhz / 123) ** 0.5),
            Group.from_table("distortion_phase", bumps, rows["distortion_phase_rad"]),
            Group.from_table("side_lines", sides, rows["side_lines"]),
            replace(free, name="phase_rad", reach=0.3),
            Group.from_table("delay_s", 1, rows["first_order_deg_per_ppm"], 1 / (360 * mhz)),
            replace(free, name="shift_hz", sd=width_hz, reach=0.3 * width_hz),
            Group.from_table("moieties", 2, rows["moieties"], relative=True),
            Group("lorentz_hz", 1, 2 * width_hz, lowest=-self.basis_linewidth_hz, reach=width_hz),
            Group("gauss_hz_squared", 1, 4 * width_hz**2, lowest=0.0, reach=width_hz**2),
            *(
                replace(amplitude, name=f"amplitude {name}", mean=mm, sd=spread * mm)
                for name, mm in zip(names, typical.tolist(), strict=True)
            ),
        ]


def _moieties(basis: Basis) -> Tensor:
    """Creatine's CH2 singlet and NAA's aspartyl multiplets, each for 1 mM."""
    acquisition, time_s = basis.acquisition, basis.acquisition.time_s()
    ch2_hz = offset_hz(_CREATINE_CH2_PPM, acquisition.frequency_mhz)
    ch2 = 2 * voigt(time_s, ch2_hz, basis.linewidth_hz)
    if "NAA" not in basis.names:
        return torch.stack([ch2, torch.zeros_like(ch2)])
    naa = basis.select(["NAA"]).fids[0]
    singlet = voigt(
        time_s, offset_hz(singlet_ppm("tNAA"), acquisition.frequency_mhz), basis.linewidth_hz
    )
    shapes = torch.stack([singlet, singlet * time_s, singlet * time_s**2], dim=1)
    # Not lstsq, whose default driver gives slightly different answers from call to call.
    weights = torch.linalg.pinv(shapes.to(torch.cdouble)) @ naa.to(torch.cdouble)
    aspartyl = naa - shapes @ weights.to(naa)
    return torch.stack([ch2, aspartyl])
