"""The models that a user names, and which of them quantifies a scan."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

from mrsbench.errors import InputError, option
from mrsbench.estimators.base import Estimator, load_estimator
from mrsbench.estimators.fit import Fit
from mrsbench.estimators.saved import load_model
from mrsbench.fitting.cascade import FirstFit, to_convergence, until_settled
from mrsbench.io.models import MODEL_FILE
from mrsbench.physics.acquisition import Acquisition

WEIGHTS = Path(__file__).parents[1] / "weights"
# As accurate as the fit and faster. Where no weights suit a scan, it starts as the fit does.
_DEFAULT = "hybrid"
_SHIPPED = (_DEFAULT, "posterior")
# Without a scan to choose by, the bare name of a method means its weights for one of these.
_USUAL_PROTOCOLS = ("clinical3t", "invivo3t")


def load_named_model(path: str | os.PathLike[str]) -> Any:
    """Load a trained model onto the CPU.

    Args:
        path: A run folder, a model file, or the name of a shipped model, such as
            "posterior_rodent94t". "hybrid" and "posterior" alone are those for the human brain at
            3 T. A file or a finished run of the same name comes first.

    Returns:
        The model, of the class that its `kind` names. One that quantifies is an `Estimator`.
    """
    if (file := model_file(path)) is None:
        if path == Fit.kind:
            raise InputError(
                "the fit has no weights to load; use mrsbench.quantify(FILE, model='fit')"
            )
        raise InputError(
            f"there is no model {path}; give {', '.join(_shipped_files())} or the folder of a "
            "finished run"
        )
    return load_model(file)


def model_file(name: str | os.PathLike[str]) -> Path | None:
    """The file or run folder that `name` stands for. The user's own comes before a shipped one."""
    if own := _own(name):
        return own
    shipped, names = _shipped_files(), (name, *(f"{name}_{each}" for each in _USUAL_PROTOCOLS))
    return next((shipped[str(each)] for each in names if each in shipped), None)


def _own(name: str | os.PathLike[str]) -> Path | None:
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (which leaves an unknown ~user as it is)
    is_model = path.is_file() or (path / MODEL_FILE).is_file()
    return path if is_model or not isinstance(name, str) else None


def _shipped_files() -> dict[str, Path]:
    return {file.stem: file for file in sorted(WEIGHTS.glob("*.safetensors"))}


class ModelChoice:
    """What `model` names: `fit`, a method whose weights ship, or a run folder or model file.

    A file or a finished run comes before a method of the same name, as in `load_named_model`,
    unless the name is `built_in`. From Python it may also be a loaded model.
    """

    def __init__(
        self, name: str | os.PathLike[str] | Estimator | None, built_in: bool = False
    ) -> None:
        self._given = name if isinstance(name, Estimator) else None
        if isinstance(name, Estimator):
            name = f"a loaded {name.kind}"
        elif not isinstance(name, str | os.PathLike | None):
            raise InputError(
                f"a {type(name).__name__} cannot quantify scans; give the name or path of a model, "
                "or an Estimator such as load_estimator returns"
            )
        self.name = _DEFAULT if name is None else name
        self._file: Path | None = None
        is_method = self.name in (Fit.kind, *_SHIPPED)
        if self._given or (is_method and (built_in or name is None or not _own(name))):
            return
        if (file := model_file(self.name)) is None and not Path(self.name).exists():
            raise InputError(
                f"there is no model {self.name}; give fit, {', '.join(_SHIPPED)} or the folder "
                "of a finished run"
            )
        self._file = file or Path(self.name)
        self._given = load_estimator(self._file)

    def files(self) -> list[Path]:
        """Those of the weights that it may use."""
        if self._file is None:
            return (
                sorted(WEIGHTS.glob(f"{self.name}_*.safetensors")) if self.name in _SHIPPED else []
            )
        return [self._file / MODEL_FILE if self._file.is_dir() else self._file]

    def for_scan(self, acquisition: Acquisition) -> Estimator | FirstFit:
        """The model, or how far the fit goes without one."""
        if self._given or self.name not in _SHIPPED:
            return self._given or to_convergence
        models = [m for m in self._shipped if m.task.acquisition.same_field(acquisition)]
        if self.name == _DEFAULT:
            suited = (m for m in models if m.task.acquisition.same_sequence(acquisition))
            return next(suited, until_settled)
        if not models:
            fields = " and ".join(f"{m.task.acquisition.field_tesla:.1f}" for m in self._shipped)
            raise InputError(
                f"{self.name} ships for {fields} T and the scan is at "
                f"{acquisition.field_tesla:.1f} T; train it for that field, or use "
                + option("model", "fit")
            )
        return models[0]

    @cached_property
    def _shipped(self) -> list[Estimator]:
        return [load_estimator(file) for file in sorted(WEIGHTS.glob(f"{self.name}_*.safetensors"))]
