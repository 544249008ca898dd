"""The target-isolation CNNs of Lee's thesis, chapter 3, with their error table."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import torch
from pydantic import AfterValidator, BeforeValidator, Field
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator
from mrsbench.estimators.estimate import Z95, Estimate
from mrsbench.estimators.spectrum_mapping import normalised
from mrsbench.methods.lee.isolation.areas import PeakAreas, reference_parts
from mrsbench.methods.lee.isolation.error_table import Conditions, ErrorTable
from mrsbench.methods.lee.isolation.net import IsolationCnn, IsolationCnnLayout
from mrsbench.nets.scaler import Scaler, Scaling
from mrsbench.physics import measures
from mrsbench.physics.metabolites import REFERENCE, canonical_name, parts_of, singlet_ppm
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task

# How far from its place the peak that gives SNR and linewidth is sought, beyond any shift.
_PEAK_REACH_PPM = 0.03


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Name = Annotated[str, AfterValidator(canonical_name)]
Bins = Annotated[int, Field(ge=2, le=100)]


@dataclass(frozen=True)
class IsolationSettings:
    """`targets` of None are all the task's, with Cr and PCr as tCr.

    If `shared`, one `shared_net` serves them all. Otherwise each has its own, from `nets`.
    `error_bins` divide SNR, linewidth and signal-to-background ratio.
    """

    targets: Annotated[tuple[Name, ...] | None, BeforeValidator(_listed)]
    shared: bool
    shared_net: IsolationCnnLayout
    nets: dict[Name, IsolationCnnLayout]
    input_scaling: Scaling
    target_scaling: Scaling
    error_bins: tuple[Bins, Bins, Bins]


class Isolator(nn.Module):
    """One network with its scalings: spectra [spectrum, point] to [spectrum, target, point]."""

    def __init__(self, targets: Sequence[str], points: int, settings: IsolationSettings) -> None:
        super().__init__()
        self.targets = tuple(targets)
        self.layout = settings.shared_net if settings.shared else settings.nets[targets[0]]
        self.input_scaler = Scaler(points, settings.input_scaling)
        self.target_scaler = Scaler(len(targets) * points, settings.target_scaling)
        self.net = IsolationCnn(points, len(targets), self.layout)

    def scaled(self, spectrum: Tensor) -> Tensor:
        """The outputs, joined end to end, in the units of `target_scaler`."""
        return self.net(self.input_scaler(spectrum)).flatten(1)

    def forward(self, spectrum: Tensor) -> Tensor:
        restored = self.target_scaler.restore(self.scaled(spectrum))
        return restored.unflatten(1, (len(self.targets), -1))


@dataclass(frozen=True)
class _Reading:
    """`amounts` [spectrum, name] and the `centred` input are both divided by `norm`."""

    amounts: Tensor
    centred: Tensor
    norm: Tensor
    conditions: Conditions


class Isolation(Estimator):
    """Reports its targets, tCr, and each sum whose parts are all targets.

    The detail `predicted_error` is the thesis's, in percent of each ratio, and of tCr itself.
    Percentages mean little near zero, so intervals start from the same table's absolute errors.
    """

    kind = "isolation"
    settings_type = IsolationSettings

    def __init__(self, task: Task, settings: IsolationSettings) -> None:
        targets = _targets(task, settings)
        areas = PeakAreas(task, targets)
        super().__init__(task, settings, areas.names)
        self.names = tuple(
            name
            for name in self.names
            if name in areas.names or set(parts_of(name)) & set(task.names) <= set(targets)
        )
        self.interval_factors = torch.ones(2, len(self.names))
        self.slopes = torch.ones(len(self.names))
        self.targets, self.areas = targets, areas
        groups = [targets] if settings.shared else [(name,) for name in targets]
        self.isolators: Any = nn.ModuleList(
            Isolator(group, len(task.ppm()), settings) for group in groups
        )
        self.errors = ErrorTable(len(areas.names), 2, settings.error_bins)

    def isolate(self, fid: Tensor) -> Tensor:
        """The predicted spectra [spectrum, target, point], in the order of `targets`."""
        spectrum, norm = normalised(self.task.spectrum(fid).real)
        return self._isolate(spectrum) * norm[..., None]

    def training_pairs(self, batch: Batch) -> Iterator[tuple[Isolator, Tensor, Tensor]]:
        """Each network with its input and its wanted outputs, joined end to end and unscaled."""
        spectrum, norm = normalised(self.task.spectrum(batch.fid).real)
        for isolator in self.isolators:
            columns = self.areas.columns(isolator.targets)
            truth = self.areas.isolated(batch.concentrations_mm / norm, batch.linewidth_hz, columns)
            yield isolator, spectrum, truth.flatten(1)

    def predict(self, fid: Tensor) -> Estimate:
        reading = self._read(fid)
        percent, absolute = self.errors(reading.conditions).unbind(2)
        amounts, sd = reading.amounts.double(), absolute.double() / Z95
        ratios = _ratios(amounts)
        # Each ratio has its own error, and the error of tCr moves all concentrations together.
        own_sd = nn.functional.pad(sd[:, :-1] * amounts[:, -1:], (0, 1))
        common = ratios * sd[:, -1:]
        covariance = torch.diag_embed(own_sd.square()) + common[:, :, None] * common[:, None]
        norm = reading.norm.double()
        estimate = Estimate.from_covariance(
            self.areas.names, amounts * norm, covariance * norm[..., None].square()
        ).select(self.names)
        details = {"predicted_error": self.with_unknown_sums(percent)}
        estimate = Estimate(self.names, estimate.concentrations, estimate.ratios, details=details)
        return estimate.map(Tensor.float)

    @torch.no_grad()
    def fill_error_table(self, batches: Iterable[Batch]) -> None:
        """`batches` hold spectra that the networks never trained on."""
        self.eval()
        parts = []
        for batch in (batch.to(self.device) for batch in batches):
            reading = self._read(batch.fid)
            truth = self.areas.amounts(batch.concentrations_mm / reading.norm)
            width = self.areas.width_index(batch.linewidth_hz)
            true_sbr = self.areas.signal_to_background(truth, width, reading.centred)
            seen = reading.conditions
            errors = ratio_errors(reading.amounts, truth)
            parts.append((seen.snr, seen.linewidth_hz, seen.sbr, true_sbr, errors))
        snr, linewidth_hz, sbr, true_sbr, errors = map(torch.cat, zip(*parts, strict=True))
        self.errors.fit(Conditions(snr, linewidth_hz, sbr), true_sbr, errors)

    def _isolate(self, spectrum: Tensor) -> Tensor:
        outputs = [isolator(spectrum) for isolator in self.isolators]
        return outputs[0] if len(outputs) == 1 else torch.cat(outputs, dim=1)

    def _read(self, fid: Tensor) -> _Reading:
        spectrum, norm = normalised(self.task.spectrum(fid).real)
        found = self.areas.measure(self._isolate(spectrum), self.areas.columns(self.targets))
        ratios = (found.own / found.reference)[:, : len(self.areas.names) - 1]
        has_own_net = REFERENCE in self.targets
        reference = found.reference[:, -1:] if has_own_net else found.reference.mean(1, True)
        amounts = torch.cat([ratios * reference, reference], dim=1)
        snr, linewidth_hz, centred = _quality(self.task, fid / norm, spectrum)
        width = found.width.float().quantile(0.5, dim=1, interpolation="lower").long()
        sbr = self.areas.signal_to_background(amounts, width, centred)
        return _Reading(amounts, centred, norm, Conditions(snr, linewidth_hz, sbr))

    def with_unknown_sums(self, values: Tensor) -> Tensor:
        """`values` [..., target] padded with NaN to [..., name], for the sums that lack one."""
        return nn.functional.pad(values, (0, len(self.names) - values.shape[-1]), value=torch.nan)


def _targets(task: Task, settings: IsolationSettings) -> tuple[str, ...]:
    """The chosen targets in the task's order, with tCr last."""
    creatines = reference_parts(task)
    offered = [*(name for name in task.names if name not in creatines), REFERENCE]
    chosen = offered if settings.targets is None else settings.targets
    if not chosen or not set(chosen) <= set(offered):
        raise InputError(
            f"targets=[{','.join(chosen)}] cannot be isolated from {task.protocol.name}; choose "
            f"from {', '.join(offered)}"
        )
    if not settings.shared and (missing := [name for name in chosen if name not in settings.nets]):
        raise InputError(
            f"no network is published for {', '.join(missing)}; add one to model.estimator.nets, "
            "or choose model.estimator.targets. data=rat94t, human3t and invivo3t have them all"
        )
    return tuple(name for name in offered if name in chosen)


def _quality(task: Task, fid: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """SNR and linewidth at tNAA, or at tCr without it, and `spectrum` with that peak in place."""
    acquisition, ppm = task.acquisition, task.ppm().to(fid.device)
    has_naa = {"NAA", "tNAA"} & set(task.names) and ppm[0] < singlet_ppm("tNAA")
    peak_ppm = singlet_ppm("tNAA" if has_naa else REFERENCE)
    reach_ppm = _PEAK_REACH_PPM + max(map(abs, task.protocol.shift_hz)) / acquisition.frequency_mhz
    distance = (ppm - peak_ppm).abs()
    height, top = spectrum.masked_fill(distance > reach_ppm, -torch.inf).max(1)
    noise = task.protocol.snr.noise_sds * measures.noise_sd(fid, acquisition)
    points = torch.arange(len(ppm), device=fid.device) + (top - distance.argmin())[:, None]
    centred = spectrum.gather(1, points.clamp(0, len(ppm) - 1))
    return height / noise, measures.linewidth_hz(fid, acquisition, peak_ppm, reach_ppm), centred


def _ratios(amounts: Tensor) -> Tensor:
    return amounts / amounts[:, -1:]


def ratio_errors(amounts: Tensor, truth: Tensor) -> Tensor:
    """Percent and absolute errors [spectrum, name, 2] of the ratios, and last of tCr itself."""
    value, true = (torch.cat([_ratios(x)[:, :-1], x[:, -1:]], dim=1) for x in (amounts, truth))
    error = (value - true).abs()
    return torch.stack([100 * error / true, error], dim=2)
