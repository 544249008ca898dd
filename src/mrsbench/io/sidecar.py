"""The JSON files that BIDS keeps beside a scan, and in the folders above it."""

import glob
import json
from pathlib import Path
from typing import Any

from mrsbench.errors import InputError
from mrsbench.io.text import read_text

_KEY = "ReferenceSignal"
# The keys that describe the acquisition. NIfTI-MRS has the same names, but for these.
_RENAMED = {"FlipAngle": "ExcitationFlipAngle", "WaterSuppression": "WaterSuppressed"}
_ACQUISITION = (
    *_RENAMED,
    *("EchoTime", "RepetitionTime", "MixingTime", "InversionTime"),
    *("PulseSequenceType", "SequenceName", "Manufacturer"),
    *("ManufacturersModelName", "SoftwareVersions", "NumberOfTransients"),
    *("EditCondition", "EditPulse", "EditTarget"),
    *("SpectrometerFrequency", "ResonantNucleus"),
)
# From a scan's own folder up to its data set's: mrs, the session, the subject and the root.
_LEVELS = 4


def own_sidecar(scan: Path, stem: str) -> Path | None:
    """The JSON file beside `scan` that has its `stem`, if there is one."""
    paths = (scan.with_name(stem + ending) for ending in (".json", ".JSON"))
    return next((path for path in paths if path.is_file()), None)


def sidecars_of(scan: Path) -> list[Path]:
    """The sidecars that hold for a NIfTI file, the most general first.

    In BIDS one also holds for each scan at or below its folder whose name has all its parts.
    """
    stem = scan.name.removesuffix(".gz").rpartition(".")[0]
    *entities, suffix = stem.split("_")
    if not stem.startswith("sub-") or not entities:
        return [own] if (own := own_sidecar(scan, stem)) else []
    found: list[Path] = []
    for folder in scan.absolute().parents[:_LEVELS]:
        paths = folder.glob(f"*{glob.escape(suffix)}.[jJ][sS][oO][nN]")
        named = {path: path.stem.split("_") for path in paths}
        own_ones = [p for p, parts in named.items() if set(parts) <= {*entities, suffix}]
        found[:0] = sorted(own_ones, key=lambda path: len(named[path]))
        if (folder / "dataset_description.json").exists():
            break
    return found


def acquisition_keys(scan: Path) -> dict[str, Any]:
    """What a scan's sidecars say of its acquisition, under NIfTI-MRS's keys."""
    stated = {key: value for each in sidecars_of(scan) for key, value in _content(each).items()}
    return {
        _RENAMED.get(key, key): value
        for key in _ACQUISITION
        if (value := stated.get(key.casefold())) not in (None, "", "n/a")
    }


def reference_signals(sidecar: Path) -> list[str]:
    """The paths of the water scans that it names, without the `bids::` of a BIDS URI."""
    stated = _content(sidecar).get(_KEY.casefold())
    uris = stated if isinstance(stated, list) else [] if stated is None else [stated]
    if not all(isinstance(uri, str) and "\0" not in uri for uri in uris):
        raise InputError(f"{sidecar} has a {_KEY} that is no path")
    paths = (uri.strip().rpartition(":")[2].replace("\\", "/").lstrip("/") for uri in uris)
    return [path for path in paths if path not in ("", "n/a")]


def _content(sidecar: Path) -> dict[str, Any]:
    """Its keys in lower case and without spaces around them, as some are typed by hand."""
    try:
        content = json.loads(read_text(sidecar))
    except json.JSONDecodeError as error:
        raise InputError(f"{sidecar} is not valid JSON at line {error.lineno}") from None
    except RecursionError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{sidecar} holds no JSON object")
    return {key.strip().casefold(): value for key, value in content.items()}
