"""One basis element as a file holds it."""

from dataclasses import dataclass

import numpy as np

from mrsbench.io.scan import Header


@dataclass(frozen=True)
class Element:
    """`fid` is in our convention, as far as the format defines one."""

    name: str
    fid: np.ndarray
    header: Header
