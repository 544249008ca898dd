"""Throughput against LCModel on one core, a cold start, and the cost of a whole volume.

usage: LCMODEL_EXEC=... python scripts/quantify_speed.py [throughput] [cold] [volume]
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import torch

import mrsbench
from mrsbench.evaluation.leaderboard.memory import timed
from mrsbench.evaluation.leaderboard.tracks import Spectra
from mrsbench.io.bases import write_basis
from mrsbench.io.lcmodel import run_lcmodel
from mrsbench.io.scans import read_scan

SPECTRA = 1024
SPECTRA_FOR_LCMODEL = 12
# LCModel's fastest setting among those that the leaderboard tries, and its default.
LCMODEL_SETTINGS = ({"dkntmn": 5, "nsimul": 0}, {})


def command(*arguments: object, **environment: str) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak MB of an mrsbench command."""
    start, words = time.perf_counter(), [sys.executable, "-m", "mrsbench", *map(str, arguments)]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **environment}
    process = subprocess.Popen(words, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(words)} failed")
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def throughput(folder: Path) -> None:
    file = folder / "spectra.nii"
    command(
        "simulate",
        "data=clinical3t",
        "data.protocol.other_sequences=[]",
        f"count={SPECTRA}",
        f"out={file}",
    )
    posterior = mrsbench.load_estimator("posterior")
    fid, task = read_scan(file).fids[:, 0, 0], posterior.task
    shared = Spectra(fid, task.basis, task.protocol.macromolecules.table)
    write_basis(basis := folder / "shared.basis", shared.basis_with_macromolecules())
    rates = []
    for settings in LCMODEL_SETTINGS:
        fits = [
            partial(run_lcmodel, f, task.acquisition, basis, settings)
            for f in fid[:SPECTRA_FOR_LCMODEL]
        ]
        rates.append(len(fits) / sum(timed(fit)[1] for fit in fits))
        print(f"LCModel with {settings or 'defaults'}: {rates[-1]:.2f} spectra a CPU second")
    works = {
        "fit, from file to result": partial(mrsbench.quantify, file, model="fit"),
        "hybrid, from file to result": partial(mrsbench.quantify, file, model="hybrid"),
        "posterior alone": partial(posterior.estimate, fid),
    }
    for name, work in works.items():
        rate = SPECTRA / timed(work)[1]
        print(
            f"{name}: {rate:,.0f}, which is", *(f"{rate / r:,.0f}" for r in rates), "times as many"
        )


def cold(folder: Path) -> None:
    command("simulate", "data=invivo3t", "count=1", f"out={folder / 'one.nii'}")
    flags = "quantify", folder / "one.nii", "--out", folder / "one"
    wall_s, cpu_s, _ = command(*flags, MRSBENCH_CACHE=str(folder / "empty"))
    print(f"One scan with no cached basis: {wall_s:.1f} s, of CPU {cpu_s:.1f} s")


def volume(folder: Path) -> None:
    times = []
    for shape in "[16,16,6]", "[32,32,16]":
        file = folder / f"volume{len(times)}.nii"
        command("simulate", "data=invivo3t", f"shape={shape}", f"out={file}")
        _, cpu_s, peak_mb = command("quantify", file, "--out", file.with_suffix(""))
        times.append(cpu_s)
        print(f"{shape}, unmasked, from file to maps: {cpu_s:.0f} CPU s, peak {peak_mb:.0f} MB")
    print(f"10.7 times the spectra took {times[1] / times[0]:.1f} times as long")


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {part.__name__: part for part in (throughput, cold, volume)}
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or parts:
            parts[name](Path(scratch))
