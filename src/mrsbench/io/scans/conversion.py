"""Calling spec2nii so that nothing it prints or raises reaches the user."""

import json
import logging
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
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


def scan_with_water(path: Path, images: Sequence[Any], names: Sequence[str], format: str) -> Scan:
    """The one scan among spec2nii's outputs, which it tells from references by their names."""
    by_name = dict(zip(names, images, strict=True))
    water = [name for name in names if re.search(r"_(w?ref|quant|rf_grads_ovs_off)", name)]
    eddy = [name for name in names if re.search(r"_(ecc|rf_off|noise)", name)]
    main = [name for name in names if name not in water + eddy]
    if len(main) != 1:
        raise InputError(
            f"{path} holds {len(main)} scans; convert it with spec2nii and give the one you want"
        )
    scan = scan_of(path, by_name[main[0]], format)
    try:
        references = [scan_of(path, by_name[name], format) for name in water]
    except InputError:
        references = []
    return replace(scan, water=references[0] if references else None)


def scan_of(path: Path, image: Any, format: str, **metadata: object) -> Scan:
    """The scan in one of spec2nii's images, with `metadata` in place of its own."""
    data = np.conjugate(image.image.data)
    data = data.reshape(data.shape + (1,) * (4 - data.ndim))
    metadata = json.loads(image.hdr_ext.to_json()) | metadata
    affine = np.array(image.getAffine("voxel", "world"))
    return arrange(path, data, float(image.dwelltime), metadata, affine, format)
