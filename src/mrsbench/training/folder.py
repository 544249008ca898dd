"""A run's folder: who may write in it, and whether it is new, to be continued or finished."""

import errno
import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import yaml

from mrsbench.errors import InputError
from mrsbench.io.files import require_new, write_text
from mrsbench.io.models import MODEL_FILE
from mrsbench.io.tables import write_json
from mrsbench.reports.run import METRICS_FILE
from mrsbench.targets import current_target

CONFIG_FILE = "config.yaml"
CHECKPOINT_FILE = "checkpoints/last.ckpt"
TIMING_FILE = "timing.json"
_SUMMARY_FILE = "finished.json"
_FORMAT = 1
_RECORDED_PACKAGES = ("mrsbench", "torch", "lightning", "hydra-core", "numpy")
_REMEDY = "choose another hydra.run.dir"
# These say how a run is watched or carried out, and not what it computes.
_INCIDENTAL = (
    "format",
    "versions",
    "command",
    "hydra",
    "logger",
    "callbacks",
    "compile",
    "data.num_workers",
    "trainer.accelerator",
    "trainer.default_root_dir",
    "trainer.strategy",
)


class FolderInUseError(InputError):
    """Another living process is writing there."""


@dataclass(frozen=True)
class RunFolder:
    """`config` is resolved. `command` is what the user typed."""

    path: Path
    config: Mapping[str, Any]
    command: str

    @property
    def checkpoint(self) -> Path | None:
        file = self.path / CHECKPOINT_FILE
        return file if file.exists() else None

    @property
    def finished(self) -> bool:
        return (self.path / _SUMMARY_FILE).exists()

    def config_text(self) -> str:
        versions = {name: version(name) for name in _RECORDED_PACKAGES}
        content = {"format": _FORMAT, "command": self.command, **self.config, "versions": versions}
        return yaml.safe_dump(content, sort_keys=False, allow_unicode=True)

    def require_same_run(self) -> None:
        """Refuse a folder that holds anything but an earlier start of this very run."""
        file = self.path / CONFIG_FILE
        if not file.exists():
            for name in MODEL_FILE, METRICS_FILE, CHECKPOINT_FILE, _SUMMARY_FILE, "report.html":
                require_new(self.path / name, _REMEDY)
            return
        try:
            earlier = yaml.safe_load(file.read_bytes())
            command, earlier_format = earlier["command"], earlier["format"]
        except (yaml.YAMLError, KeyError, TypeError):
            earlier_format = None
        if earlier_format != _FORMAT:
            raise InputError(f"{file} already exists, and this version cannot resume it; {_REMEDY}")
        if changes := differences(essentials(earlier), essentials(self.config)):
            raise InputError(
                f"{self.path} already holds a run with {changes}; {_REMEDY}. "
                f"That run was started by: {command}"
            )

    @contextmanager
    def taken(self) -> Iterator[None]:
        """Keep other processes out during the block."""
        with locked(self.path):
            self.require_same_run()
            if self.finished:
                raise FolderInUseError(f"another process has just finished {self.path}; {_REMEDY}")
            for folder in self.path, (self.path / CHECKPOINT_FILE).parent:
                for left_by_a_kill in folder.glob(".partial-*"):
                    shutil.rmtree(left_by_a_kill, ignore_errors=True)
            if not (self.path / CONFIG_FILE).exists():
                write_text(self.path / CONFIG_FILE, self.config_text())
            yield

    def finish(self, val_loss: float | None, wall_s: float, cpu_s: float) -> None:
        """The summary is written last, and marks the run as finished."""
        timing = {"training_wall_s": round(wall_s, 2), "training_cpu_s": round(cpu_s, 2)}
        write_json(self.path / TIMING_FILE, {"format": _FORMAT, **timing})
        write_json(self.path / _SUMMARY_FILE, {"format": _FORMAT, "val_loss": val_loss})

    def val_loss(self) -> float | None:
        """Of a finished run."""
        return json.loads((self.path / _SUMMARY_FILE).read_bytes())["val_loss"]


@contextmanager
def locked(folder: Path, name: str = ".lock", wait: bool = False) -> Iterator[None]:
    """Hold a lock that the system frees however the process ends."""
    lock = filelock.FileLock(folder / name, blocking=wait, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise FolderInUseError(f"another process is running in {folder}; {_REMEDY}") from None
    except OSError as error:
        # Some cluster file systems have no locks, and a run there is still worth having.
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
    try:
        yield
    finally:
        lock.release()


def in_use(folder: Path) -> bool:
    try:
        with locked(folder):
            return False
    except FolderInUseError:
        return True


def flattened(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def essentials(config: Mapping[str, Any]) -> dict[str, Any]:
    """The values that decide a run's result, by their dotted keys."""
    incidental = tuple(f"{key}." for key in _INCIDENTAL)
    flat = flattened(config)
    return {key: value for key, value in flat.items() if not f"{key}.".startswith(incidental)}


def differences(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """The first few earlier values that have changed, in words. Empty if none has."""
    earlier, now = (
        {key: current_target(value) if key.endswith("_target_") else value for key, value in each}
        for each in (earlier.items(), now.items())
    )
    keys = [key for key in {**earlier, **now} if repr(earlier.get(key)) != repr(now.get(key))]
    keys.sort(key=lambda key: key not in ("model.name", "data.name"))
    told = [f"{key}={earlier.get(key)} (now {now.get(key)})" for key in keys[:3]]
    return ", ".join(told) + (f" and {len(keys) - 3} more differences" if keys[3:] else "")
