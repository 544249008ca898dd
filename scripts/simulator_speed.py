"""The batch simulator against a plain NumPy loop on one core, and its memory over many spectra.

usage: python scripts/simulator_speed.py [SPECTRA_FOR_MEMORY]
"""

import resource
import sys
from functools import partial

import numpy as np
import torch

from mrsbench.cli.config import build, compose
from mrsbench.evaluation.leaderboard.memory import timed
from mrsbench.physics.macromolecules import line_table
from mrsbench.physics.metabolites import singlet_ppm
from mrsbench.simulation.protocol import Task
from mrsbench.training.data.base import SpectraData


def numpy_loop(task: Task, count: int) -> list[np.ndarray]:
    """The same protocol, one spectrum at a time, with what is constant taken out of the loop."""
    protocol, grid, random = task.protocol, task.acquisition, np.random.default_rng(0)
    basis, t = task.basis.fids.numpy().astype(complex), grid.time_s().double().numpy()
    table, spread, mhz = (
        line_table(protocol.macromolecules.table),
        protocol.macromolecules,
        grid.frequency_mhz,
    )
    carriers = np.exp(2j * np.pi * mhz * np.outer(table.ppm - 4.65, t))
    bounds, window = protocol.concentration_bounds_mm().numpy(), protocol.window.indices(grid)
    peaks = [int((task.ppm() - singlet_ppm(name)).abs().argmin()) for name in protocol.snr.peaks]

    def spectrum(fid: np.ndarray) -> np.ndarray:
        return (
            np.fft.fftshift(np.fft.fft(fid, protocol.window.fft_points))[window].real
            - fid[0].real / 2
        )

    fids = []
    for _ in range(count):
        metabolites = random.uniform(*bounds) @ basis
        areas = 1 + spread.area_spread * random.uniform(-1, 1, len(table.groups))
        widths = (
            mhz
            * table.width_ppm.numpy()
            * (1 + spread.width_spread * random.uniform(-1, 1, len(carriers)))
        )
        shapes = carriers * np.exp(-((np.pi * np.outer(widths, t)) ** 2) / (4 * np.log(2)))
        lines = (areas[table.group] * table.area.numpy()) @ shapes
        lines *= random.uniform(*spread.ratio) * spectrum(metabolites).sum() / spectrum(lines).sum()
        extra_hz = random.uniform(*protocol.linewidth_hz) - task.basis.linewidth_hz
        fid = (metabolites + lines) * np.exp(-np.pi * extra_hz * t)
        sd = spectrum(fid)[peaks].mean() / random.uniform(*protocol.snr.range) / np.sqrt(len(t))
        phase = np.deg2rad(random.uniform(*protocol.phase_deg))
        fid *= np.exp(1j * (2 * np.pi * random.uniform(*protocol.shift_hz) * t + phase))
        fids.append(fid + sd * (random.normal(size=len(t)) + 1j * random.normal(size=len(t))))
    return fids


def batches(data: SpectraData, count: int) -> None:
    for number in range(count // data.settings.batch_size):
        data.train_batch(number)


def main() -> None:
    torch.set_num_threads(1)
    data = build(compose("evaluate", ["data=human3t"]).data, "data", 0)
    rounds = [
        (
            timed(partial(numpy_loop, data.task, 256))[1] / 256,
            timed(partial(batches, data, 4096))[1] / 4096,
        )
        for _ in range(5)
    ]
    loop_s, batched_s = np.median(rounds, axis=0)
    print(f"NumPy loop: {1 / loop_s:,.0f} spectra a CPU second")
    print(f"Simulator: {1 / batched_s:,.0f}, which is {loop_s / batched_s:.1f} times as many")
    total = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
    for tenth in range(1, 11):
        batches(data, total // 10)
        peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"After {tenth * total // 10:,} spectra: peak memory {peak_mb:.0f} MB")


if __name__ == "__main__":
    main()
