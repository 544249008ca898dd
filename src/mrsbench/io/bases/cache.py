"""Simulated bases, kept on disk."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
from platformdirs import user_cache_path

from mrsbench.errors import InputError
from mrsbench.io.files import atomic_path
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.basis import Basis, simulate_basis
from mrsbench.physics.spin_systems import spin_system

# Raise this when the simulation or the file's layout changes.
_FORMAT = 1
_DIGEST_BYTES = hashlib.sha256().digest_size


def cached_basis(names: Sequence[str], acquisition: Acquisition, linewidth_hz: float) -> Basis:
    """`simulate_basis`, remembered in MRSBENCH_CACHE or else the user's cache folder.

    An entry is a checksum and the bare samples. One that is damaged is simulated again.
    """
    spins = [spin_system(name) for name in names]
    key = repr((_FORMAT, tuple(names), spins, acquisition, float(linewidth_hz))).encode()
    folder = Path(os.environ.get("MRSBENCH_CACHE") or user_cache_path("mrsbench"))
    path = folder / "bases" / f"{hashlib.sha256(key).hexdigest()}.bin"
    with suppress(OSError), path.open("rb") as file:
        digest = file.read(_DIGEST_BYTES)
        samples = file.read(len(names) * acquisition.points * 8)
        if digest == hashlib.sha256(key + samples).digest():
            fids = np.frombuffer(samples, "<c8").astype(np.complex64).reshape(len(names), -1)
            return Basis(tuple(names), torch.from_numpy(fids), acquisition, float(linewidth_hz))
    basis = simulate_basis(names, acquisition, linewidth_hz)
    samples = basis.fids.numpy().astype("<c8").tobytes()
    with suppress(InputError), atomic_path(path) as scratch:
        scratch.write_bytes(hashlib.sha256(key + samples).digest() + samples)
    return basis
