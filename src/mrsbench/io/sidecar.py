"""The JSON file that BIDS keeps beside a scan."""

import json
from pathlib import Path

from mrsbench.errors import InputError
from mrsbench.io.text import read_text

_KEY = "ReferenceSignal"


def reference_signals(sidecar: Path) -> list[str]:
    """The paths of the water scans that it names, without the `bids::` of a BIDS URI."""
    try:
        content = json.loads(read_text(sidecar))
    except json.JSONDecodeError as error:
        raise InputError(f"{sidecar} is not valid JSON at line {error.lineno}") from None
    except RecursionError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{sidecar} holds no JSON object")
    stated = next((value for key, value in content.items() if _is_key(key)), None)
    uris = stated if isinstance(stated, list) else [] if stated is None else [stated]
    if not all(isinstance(uri, str) and "\0" not in uri for uri in uris):
        raise InputError(f"{sidecar} has a {_KEY} that is no path")
    paths = (uri.strip().rpartition(":")[2].replace("\\", "/").lstrip("/") for uri in uris)
    return [path for path in paths if path not in ("", "n/a")]


def _is_key(key: str) -> bool:
    return key.strip().casefold() == _KEY.casefold()
