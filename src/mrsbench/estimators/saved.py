"""Models that are saved to a file, and found again by their `kind`."""

from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.extensions import VARIABLE, import_built_in, import_extensions
from mrsbench.io.models import StoredModel, read_model, write_model
from mrsbench.schema import dump, parse
from mrsbench.simulation.protocol import Task

_KINDS: dict[str, type[SavedModel]] = {}


class SavedModel(nn.Module):
    """What a run trains and saves: an `Estimator`, or a model with another use.

    A subclass sets `kind`, the name that its files carry, and `settings_type`, a frozen
    dataclass. With the task, the settings must be enough to rebuild it for its state dict.
    """

    kind: ClassVar[str]
    settings_type: ClassVar[type]
    # Said to whoever gives a model that is no estimator to a command that needs one.
    how_to_use: ClassVar[str] = "give another model"
    # Tensors that an earlier release stored, and that are now passed over.
    obsolete_tensors: ClassVar[tuple[str, ...]] = ()
    # The prefixes of tensors that follow from the trained weights, which fine-tuning leaves behind.
    learnt_last: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            _KINDS[cls.kind] = cls

    def __init__(self, task: Task, settings: Any) -> None:
        super().__init__()
        self.task = task
        self.settings = settings

    @property
    def device(self) -> torch.device:
        return next(chain(self.buffers(), self.parameters())).device

    def save(self, path: str | Path) -> None:
        """Write the model file `path`, with the task, the settings and the weights."""
        stored = StoredModel(self.kind, dump(self.settings), self.task, self.state_dict())
        write_model(Path(path), stored)

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in self.obsolete_tensors:
            state_dict.pop(prefix + name, None)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def model_type(kind: str) -> type[SavedModel]:
    """The class of that `kind`: ours, an extension's, or one that the program has imported."""
    if kind not in _KINDS and kind.isidentifier():
        import_built_in(f"methods/{kind}/estimator.py")
    if kind not in _KINDS:
        import_built_in("estimators/fit.py")
        import_built_in("methods/**/estimator.py")
    if kind not in _KINDS:
        import_extensions()
    if kind not in _KINDS:
        raise InputError(
            f"no method is named {kind!r}; there are {', '.join(sorted(_KINDS))}. For one of your "
            f"own, set {VARIABLE} to its folder"
        )
    return _KINDS[kind]


def build_model(kind: str, task: Task, settings: Mapping[str, Any]) -> SavedModel:
    """An untrained model of that `kind` for `task`, from `settings` as a model file stores them."""
    built = model_type(kind)
    return built(task, parse(built.settings_type, settings, "settings"))


def load_model(path: Path) -> SavedModel:
    """Load a model file, or the model of a run folder, onto the CPU."""
    stored = read_model(path)
    model = build_model(stored.kind, stored.task, stored.settings)
    try:
        model.load_state_dict(stored.state)
    except RuntimeError as error:
        raise InputError(f"{path} is damaged: its weights do not match its settings") from error
    return model.eval()
