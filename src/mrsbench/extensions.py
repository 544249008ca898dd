"""The user's own networks, configs and metabolites, in the folders of MRSBENCH_EXTENSIONS.

An environment variable reaches every command, DDP rank and cluster job alike.
"""

import importlib
import os
import sys
from pathlib import Path

from mrsbench.errors import InputError

VARIABLE = "MRSBENCH_EXTENSIONS"


def extension_folders() -> tuple[Path, ...]:
    names = filter(None, os.environ.get(VARIABLE, "").split(os.pathsep))
    folders = tuple(Path(name).expanduser().resolve() for name in names)
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{VARIABLE} names {folder}, which is not a folder")
    return folders


def make_importable() -> None:
    sys.path.extend(str(folder) for folder in extension_folders() if str(folder) not in sys.path)


def import_extensions() -> None:
    """Import each Python file at the top of the folders, so that its methods are known."""
    make_importable()
    for folder in extension_folders():
        for file in sorted(folder.glob("[!.]*.py")):
            importlib.import_module(file.stem)


def import_built_in(pattern: str) -> None:
    """Import our own files that match the glob `pattern`, so that their classes are known.

    The core thus finds a built-in method as it finds a user's, without naming it.
    """
    package = Path(__file__).parent
    for file in sorted(package.glob(pattern)):
        importlib.import_module(".".join(file.relative_to(package.parent).with_suffix("").parts))
