"""A caller's array as FIDs, and the mistakes that would otherwise give wrong numbers silently."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from mrsbench.errors import InputError


def as_fids(given: Any, what: str = "fid") -> Tensor:
    """Complex samples [time] or [spectrum, time], of any library, as complex64 [spectrum, time]."""
    if isinstance(given, Tensor):
        is_complex = given.is_complex()
    else:
        kind = type(given).__name__
        try:
            given = np.asarray(given)
        except (ValueError, TypeError, RuntimeError):
            given = np.array(None)
        if given.dtype.kind not in "iufc":
            raise InputError(f"{what} is a {kind} that is no array of numbers; give complex FIDs")
        is_complex = given.dtype.kind == "c"
    if not is_complex:
        raise InputError(
            f"{what} is real ({given.dtype}), but a FID is complex; give real + 1j * imaginary"
        )
    if given.ndim not in (1, 2) or 0 in given.shape:
        raise InputError(
            f"{what} has the shape {tuple(given.shape)}; give [time] or [spectrum, time]"
        )
    if not isinstance(given, Tensor):
        given = torch.from_numpy(np.require(given, np.complex64, ["C", "W", "E"]))
    return torch.atleast_2d(given.detach().to(torch.complex64).resolve_conj())
