"""What all methods share: batching, calibration, saving and loading."""

import importlib
from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.estimators.estimate import Estimate
from mrsbench.extensions import VARIABLE, import_extensions
from mrsbench.io.models import StoredModel, read_model, write_model
from mrsbench.physics.metabolites import with_sums
from mrsbench.physics.signal import gaussian_width_hz, voigt_decay
from mrsbench.schema import dump, parse
from mrsbench.simulation.batch import Batch
from mrsbench.simulation.protocol import Task

# For each row of an example figure, its curves [spectrum, point] by label.
ExampleRows = dict[str, dict[str, Tensor]]

# Below this slope of prediction on truth, the training mean weighs more than the spectrum.
PRIOR_DRIVEN_SLOPE = 0.5

_KINDS: dict[str, type["Estimator"]] = {}


class Estimator(nn.Module, ABC):
    """A method that quantifies the spectra of one task.

    A subclass sets `kind`, the name that its saved models carry, and `settings_type`, a frozen
    dataclass. With the task, the settings must be enough to rebuild it for its state dict.
    """

    kind: ClassVar[str]
    settings_type: ClassVar[type]
    chunk_size: ClassVar[int] = 128
    interval_factors: Tensor  # [2, name]: for concentrations, and for ratios
    slopes: Tensor  # [name]: of prediction on truth, over the calibration set

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def __init__(self, task: Task, settings: Any, metabolites: tuple[str, ...] = ()) -> None:
        """`metabolites` are those that `predict` reports, if not all of the task's."""
        super().__init__()
        self.task = task
        self.settings = settings
        self.names = with_sums(metabolites or task.names)[0]
        self.register_buffer("interval_factors", torch.ones(2, len(self.names)))
        self.register_buffer("slopes", torch.ones(len(self.names)))

    @abstractmethod
    def predict(self, fid: Tensor) -> Estimate:
        """The method's own, uncalibrated answer for FIDs [spectrum, time] on the task's grid."""

    def from_scan(self, fid: Tensor, in_mm: bool, linewidth_hz: Tensor | None = None) -> Tensor:
        """Measured FIDs, corrected and on the task's grid, as `predict` needs them.

        With `in_mm`, a water scan has scaled them so that one proton at 1 mM has amplitude 1.
        A model that trained with a reference peak gets one, as wide as each spectrum's
        `linewidth_hz` or else as a typical training spectrum's lines.
        """
        protocol, basis = self.task.protocol, self.task.basis
        if protocol.reference_peak is None:
            return fid
        if not in_mm:
            raise InputError(
                "the model reads a reference peak, which is sized from a water scan; give one with "
                "--water, or train with data.protocol.water_reference.present=false"
            )
        typical_hz = sum(protocol.linewidth_hz) / 2
        width_hz = torch.as_tensor(typical_hz if linewidth_hz is None else linewidth_hz)
        width_hz = width_hz.to(fid.device).nan_to_num(typical_hz).clamp(min=basis.linewidth_hz)
        lorentz_hz = (width_hz - basis.linewidth_hz) * (1 - sum(protocol.gaussian_share) / 2)
        gauss_hz = gaussian_width_hz(width_hz, lorentz_hz + basis.linewidth_hz)
        decay = voigt_decay(self.task.acquisition.time_s(fid.device), lorentz_hz, gauss_hz)
        return fid + protocol.reference_peak.fid(basis).to(fid.device) * decay

    def prior_driven(self) -> tuple[str, ...]:
        """The names whose values come more from the training ranges than from the spectrum."""
        slopes = zip(self.names, self.slopes.tolist(), strict=True)
        return tuple(name for name, slope in slopes if slope < PRIOR_DRIVEN_SLOPE)

    def own_scores(self, batch: Batch, estimate: Estimate) -> dict[str, float]:
        """Further test figures for metrics.json."""
        return {}

    def own_metabolite_scores(self, batch: Batch, estimate: Estimate) -> dict[str, Tensor]:
        """Further test figures for metrics.json, each with one value for each of `names`."""
        return {}

    def example_rows(self, batch: Batch, estimate: Estimate) -> ExampleRows:
        """What the report draws for a few test spectra."""
        return {"Input": {"input": self.task.spectrum(batch.fid).real}}

    @property
    def device(self) -> torch.device:
        return self.interval_factors.device

    @torch.no_grad()
    def estimate(self, fid: Tensor, calibrated: bool = True) -> Estimate:
        """Quantify any number of FIDs, from any device. The answer is on the CPU."""
        was_training = self.training
        self.eval()
        try:
            chunks = (chunk.to(self.device) for chunk in fid.split(self.chunk_size))
            estimate = Estimate.join([self.predict(chunk).map(Tensor.cpu) for chunk in chunks])
        finally:
            self.train(was_training)
        if not calibrated:
            return estimate
        for_concentrations, for_ratios = self.interval_factors.cpu()
        return replace(
            estimate,
            concentrations=estimate.concentrations.widened(for_concentrations),
            ratios=estimate.ratios.widened(for_ratios),
        )

    def save(self, path: Path) -> None:
        write_model(path, StoredModel(self.kind, dump(self.settings), self.task, self.state_dict()))


def estimator_type(kind: str) -> type[Estimator]:
    """The class of that `kind`: ours, an extension's, or one that the program has imported."""
    if kind not in _KINDS:
        _import_built_in()
    if kind not in _KINDS:
        import_extensions()
    if kind not in _KINDS:
        raise InputError(
            f"no method is named {kind!r}; there are {', '.join(sorted(_KINDS))}. For one of your "
            f"own, set {VARIABLE} to its folder"
        )
    return _KINDS[kind]


def _import_built_in() -> None:
    """Import the fit and each `estimator.py` under `methods/`, which makes their kinds known."""
    package = Path(__file__).parents[1]
    for file in package / "estimators" / "fit.py", *sorted(package.glob("methods/**/estimator.py")):
        importlib.import_module(".".join(file.relative_to(package.parent).with_suffix("").parts))


def build_estimator(kind: str, task: Task, settings: Any) -> Estimator:
    """An untrained estimator, from `settings` as a model file stores them."""
    built = estimator_type(kind)
    return built(task, parse(built.settings_type, settings, "settings"))


def load_estimator(path: Path) -> Estimator:
    """Load a model file, or the model of a run folder, onto the CPU."""
    stored = read_model(path)
    estimator = build_estimator(stored.kind, stored.task, stored.settings)
    try:
        estimator.load_state_dict(stored.state)
    except RuntimeError as error:
        raise InputError(f"{path} is damaged: its weights do not match its settings") from error
    return estimator.eval()


def best_device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")
