"""Calling spec2nii so that nothing it prints or raises reaches the user."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

from mrsbench.errors import InputError
from mrsbench.io.scan import Scan
from mrsbench.io.scans.nifti import arrange


@contextmanager
def converting(path: Path, format: str) -> Iterator[None]:
    """Silence the block, and report a failure by its type alone: its text may quote the header."""
    disabled = logging.root.manager.disable
    logging.disable()
    try:
        with redirect_stdout(StringIO()), redirect_stderr(StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{path} cannot be read as {format} ({type(error).__name__}); it is cut off, damaged "
            "or of an unsupported kind. Export it again, or convert it to NIfTI-MRS with spec2nii"
        ) from None
    finally:
        logging.disable(disabled)


def scan_of(path: Path, image: Any, format: str, **metadata: object) -> Scan:
    """The scan in one of spec2nii's images, with `metadata` in place of its own."""
    data = np.conjugate(image.image.data)
    data = data.reshape(data.shape + (1,) * (4 - data.ndim))
    metadata = json.loads(image.hdr_ext.to_json()) | metadata
    affine = np.array(image.getAffine("voxel", "world"))
    return arrange(path, data, float(image.dwelltime), metadata, affine, format)
