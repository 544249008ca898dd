"""The batch simulator: draw parameters, make the clean signal, add noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from mrsbench.errors import InputError
from mrsbench.physics.basis import Basis
from mrsbench.physics.conventions import offset_hz
from mrsbench.physics.macromolecules import line_table, typical_lines
from mrsbench.physics.metabolites import MACROMOLECULES, singlet_ppm
from mrsbench.physics.signal import (
    SignalParameters,
    gaussian_width_hz,
    synthesize,
    voigt,
    voigt_decay,
)
from mrsbench.simulation.bases import protocol_basis, varied_basis
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Protocol, Task
from mrsbench.simulation.ranges import seeded, uniform
from mrsbench.simulation.truncation import truncated
from mrsbench.simulation.variation import Departures, Pick

# A fixed set is made in chunks of this size whatever the batch size, which would change the draws.
CHUNK = 64
# A line of any width in range is interpolated between this many fixed ones, so that all the
# macromolecules cost one matrix product. The error is under 0.1% of a line at a spread of 20%.
_WIDTH_NODES = 4
# Of an element's largest point. What lies below it is far under any noise, and is left at zero.
_DECAYED = 1e-5


@dataclass(frozen=True)
class Draw:
    """The parameters of a batch."""

    signal: SignalParameters
    concentrations_mm: Tensor
    snr: Tensor
    linewidth_hz: Tensor


class Simulator:
    """Spectra of one protocol. A basis that holds a measured `MM` supplies the macromolecules."""

    def __init__(self, task: Task, device: torch.device | str = "cpu") -> None:
        protocol, basis = task.protocol, task.basis
        narrowest_hz = protocol.linewidth_hz[0]
        if narrowest_hz < basis.linewidth_hz:
            raise InputError(
                f"linewidth_hz starts at {narrowest_hz:g} Hz, but the lines of the basis are "
                f"already {basis.linewidth_hz:.1f} Hz wide"
            )
        self.protocol = protocol
        self.basis = basis
        self.device = torch.device(device)
        acquisition = protocol.acquisition

        nodes = torch.cos(math.pi * (torch.arange(_WIDTH_NODES) + 0.5) / _WIDTH_NODES)
        groups, lines = _macromolecule_lines(protocol, basis, nodes)
        elements = torch.cat([basis.select(protocol.names).fids, lines])
        damping = voigt(acquisition.time_s(), lorentz_hz=narrowest_hz - basis.linewidth_hz)

        def integral(fids: Tensor) -> Tensor:
            """In absorption, which an acquisition delay would otherwise turn away from."""
            spectra = protocol.window.spectrum(fids * damping, acquisition)
            hz = offset_hz(protocol.window.ppm(acquisition), acquisition.frequency_mhz)
            return (spectra * voigt(hz, -acquisition.delay_s)).real.sum(-1)

        self._integrals = integral(elements).to(device)
        typical = typical_lines(protocol.macromolecules.table).line_fids(acquisition)
        self._typical_integral = float(integral(typical.sum(0)))
        # The reference is the last element, at amplitude 1. It is probed even when switched off.
        water = protocol.water_reference
        if water is not None:
            elements = torch.cat([elements, water.fid(basis)[None]])
        self._probed = _probed(elements, protocol).to(device)
        if water is not None and not water.present:
            elements[-1] = 0

        self._departures = first = Departures(protocol, varied_basis(task), self.device)
        # For each sequence, its elements and their variations.
        self._sequences = [(torch.cat([elements, first.elements]).to(device), first.variations)]
        for other in (protocol_basis(protocol, each) for each in protocol.acquisitions[1:]):
            departures = Departures(protocol, other, self.device, like=first)
            own_lines = _macromolecule_lines(protocol, other, nodes)[1]
            # The ratio of macromolecules is drawn alike at every echo time.
            level = integral(lines.sum(0)) / integral(own_lines.sum(0))
            reference = elements[len(other.fids) + len(lines) :]
            own = [other.fids, level * own_lines, reference, departures.elements_at(level)]
            self._sequences.append((torch.cat(own).to(device), departures.variations))
        sizes = elements.abs()
        self._envelope = (sizes / sizes.amax(1, keepdim=True).clamp(min=1e-30)).amax(0)
        self._interpolation = torch.linalg.vander(nodes).inverse().to(device)
        self._line_groups = groups.to(device)
        self._group_count = int(groups.max()) + 1
        self._bounds_mm = protocol.concentration_bounds_mm().to(device)
        self._time_s = acquisition.time_s(self.device)

    def __call__(self, count: int, generator: Generator) -> Batch:
        return self.realise(self.draw(count, generator), generator)

    def chunks(self, count: int, stream: str, seed: int) -> Iterator[Batch]:
        """A fixed set in pieces. A longer set of the same stream and seed starts with it."""
        for start in range(0, count, CHUNK):
            generator = seeded(stream, seed, start, device=self.device)
            yield self(CHUNK, generator)[: count - start]

    def fixed_set(self, count: int, stream: str, seed: int) -> Batch:
        return Batch.join(list(self.chunks(count, stream, seed)))

    def draw(
        self, count: int, generator: Generator, concentrations_mm: Tensor | None = None
    ) -> Draw:
        """Draw all parameters, or all but the concentrations if those are given."""
        return self.place(
            lambda bounds, *shape: uniform(bounds, generator, count, *shape), concentrations_mm
        )

    def place(self, pick: Pick, concentrations_mm: Tensor | None = None) -> Draw:
        """The parameters that follow from the values which `pick` takes from each range."""
        protocol = self.protocol
        low, high = self._bounds_mm
        drawn = torch.lerp(low, high, pick((0, 1), len(low)))
        concentrations_mm = drawn if concentrations_mm is None else concentrations_mm
        linewidth_hz = pick(protocol.linewidth_hz)
        lorentz_hz = (linewidth_hz - self.basis.linewidth_hz) * (1 - pick(protocol.gaussian_share))

        def own(bounds: tuple[float, float]) -> Tensor | None:
            return pick(bounds, len(low)) if any(bounds) else None

        macromolecules, level = self._macromolecules(concentrations_mm, pick)
        amplitudes = [concentrations_mm, macromolecules]
        if protocol.water_reference is not None:
            amplitudes.append(torch.ones_like(concentrations_mm[:, :1]))
        signal = SignalParameters(
            amplitudes=torch.cat(amplitudes, dim=1),
            lorentz_hz=lorentz_hz,
            gauss_hz=gaussian_width_hz(linewidth_hz, lorentz_hz + self.basis.linewidth_hz),
            shift_hz=pick(protocol.shift_hz),
            phase_rad=pick(protocol.phase_deg).deg2rad(),
            element_lorentz_hz=own(protocol.own_linewidth_hz),
            element_shift_hz=own(protocol.own_shift_hz),
        )
        least, most = protocol.snr.range
        if protocol.snr.log_uniform:
            snr = pick((math.log(least), math.log(most))).exp()
        else:
            snr = pick((least, most))
        return Draw(
            self._departures.drawn(signal, level, pick), concentrations_mm, snr, linewidth_hz
        )

    def clean(self, signal: SignalParameters, points: int | None = None) -> Tensor:
        """Metabolites, macromolecules and any reference peak, with no artefact and no noise."""
        time_s, turns = self._time_s[:points], len(self._sequences)
        parts = [
            synthesize(
                elements[:, :points],
                time_s,
                signal[turn::turns],
                None if variations is None else variations[..., :points],
            )
            for turn, (elements, variations) in enumerate(self._sequences[: len(signal.amplitudes)])
        ]
        if len(parts) == 1:
            return parts[0]
        fid = parts[0].new_empty(len(signal.amplitudes), len(time_s))
        for turn, part in enumerate(parts):
            fid[turn::turns] = part
        return fid

    def peak_height(self, signal: SignalParameters) -> Tensor:
        """The height that defines SNR: of the clean spectrum, phased, at the protocol's peaks."""
        time_s = self._time_s[: self._probed.shape[1]]
        decay = voigt_decay(time_s, signal.lorentz_hz, signal.gauss_hz)
        return ((signal.amplitudes[:, : len(self._probed)] @ self._probed) * decay).sum(-1)

    def realise(self, draw: Draw, generator: Generator) -> Batch:
        """The spectra of `draw`, with artefacts and noise, and truncated if the protocol asks."""
        acquisition = self.protocol.acquisition
        peak = self.peak_height(draw.signal)
        fid = self.clean(draw.signal, self._lifetime(draw.signal))
        fid = torch.nn.functional.pad(fid, (0, acquisition.points - fid.shape[1]))
        fid = self.protocol.artefacts.apply(fid, peak, acquisition, generator)
        fid = add_noise(fid, self.noise_sd(draw, peak), generator)
        batch = Batch(fid, draw.concentrations_mm, draw.snr, draw.linewidth_hz)
        lengths = self.protocol.kept_points
        return truncated(batch, lengths, generator) if lengths else batch

    def noise_sd(self, draw: Draw, peak: Tensor) -> Tensor:
        """In the real spectrum, where `peak` is the draw's `peak_height`."""
        protocol = self.protocol
        if protocol.snr.of_water and protocol.water_reference is not None:
            # The spectrum's noise SD is the FID's times the root of the number of points.
            root = math.sqrt(protocol.acquisition.points)
            peak = torch.full_like(peak, protocol.water_reference.amplitude * root)
        return peak / (draw.snr * protocol.snr.noise_sds)

    def _lifetime(self, signal: SignalParameters) -> int | None:
        """The points until the narrowest line has died away. A GPU is faster without asking."""
        if self.device.type != "cpu" or signal.baseline is not None:
            return None
        lorentz_hz, own_hz = signal.lorentz_hz.min(), signal.element_lorentz_hz
        if own_hz is not None:
            lorentz_hz = lorentz_hz + own_hz.min().clamp(max=0)
        left = self._envelope * voigt_decay(self._time_s, lorentz_hz, signal.gauss_hz.min())
        return int((left > _DECAYED).nonzero().max()) + 1

    def _macromolecules(self, concentrations_mm: Tensor, pick: Pick) -> tuple[Tensor, Tensor]:
        """Each line's amplitude at each fixed width, and their sum over a typical brain's."""
        settings = self.protocol.macromolecules
        metabolites = concentrations_mm.shape[1]
        areas = 1 + settings.area_spread * pick((-1, 1), self._group_count)
        widths = pick((-1, 1), len(self._line_groups))
        weights = torch.linalg.vander(widths, N=_WIDTH_NODES) @ self._interpolation
        amplitudes = (areas[:, self._line_groups, None] * weights).flatten(1)
        if settings.independent:
            concentrations_mm = self._bounds_mm.mean(0)
        wanted = pick(settings.ratio) * (concentrations_mm @ self._integrals[:metabolites])
        scale = wanted / (amplitudes @ self._integrals[metabolites:])
        return amplitudes * scale[:, None], wanted / self._typical_integral


def _macromolecule_lines(protocol: Protocol, basis: Basis, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Each line's group, and its FIDs [line * node, time] at the widths that `nodes` stand for."""
    if MACROMOLECULES in basis.names:
        measured = basis.select([MACROMOLECULES]).fids
        return torch.zeros(1, dtype=torch.long), measured.expand(len(nodes), -1)
    table = line_table(protocol.macromolecules.table)
    factors = (1 + protocol.macromolecules.width_spread * nodes).tolist()
    fids = [table.line_fids(basis.acquisition, factor) for factor in factors]
    return table.group, torch.stack(fids, 1).flatten(0, 1)


def _probed(elements: Tensor, protocol: Protocol) -> Tensor:
    """What each early point of each element adds to the height that defines SNR."""
    acquisition, water = protocol.acquisition, protocol.water_reference
    if protocol.snr.of_water and water is not None:
        ppm = [water.ppm]
        elements = torch.cat([torch.zeros_like(elements[:-1]), elements[-1:]])
    else:
        ppm = [singlet_ppm(name) for name in protocol.snr.peaks]
    # After this many points even the narrowest line has under 0.1% of its height left to give.
    lifetime = math.ceil(2.2 * acquisition.bandwidth_hz / protocol.linewidth_hz[0])
    peaks_hz = offset_hz(torch.tensor(ppm), acquisition.frequency_mhz)
    probe = voigt(acquisition.time_s()[:lifetime] + acquisition.delay_s, peaks_hz).mean(0)
    probe[0] /= 2
    return (elements[:, :lifetime] * probe.conj()).real.contiguous()


def add_noise(fid: Tensor, noise_sd: Tensor, generator: Generator) -> Tensor:
    """Add white noise whose SD in the real spectrum is `noise_sd` [batch]."""
    pairs = torch.view_as_real(fid)
    noise = torch.randn(pairs.shape, generator=generator, device=fid.device)
    sd = noise_sd[:, None, None] / math.sqrt(fid.shape[-1])
    return torch.view_as_complex(noise.mul_(sd).add_(pairs))
