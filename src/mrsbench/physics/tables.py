"""Access to the constants in `physics/data`."""

from functools import cache
from importlib.resources import files
from typing import Any

import yaml


@cache
def table(file_name: str) -> Any:
    """The content of a YAML or JSON data file. It is shared, so do not change it."""
    return yaml.safe_load((files("mrsbench.physics") / "data" / file_name).read_text("utf-8"))
