"""Time a trained Superfit on simulated spectra of its own protocol, on the CPU.

    python scripts/superfit_speed.py RUN_DIR

The time covers loading the model and quantifying, with intervals, as many spectra as Klein did.
"""

import argparse
import time
from pathlib import Path

import torch

from mrsbench.estimators.base import load_estimator
from mrsbench.simulation.simulator import Simulator


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, metavar="RUN_DIR")
    parser.add_argument("--count", type=int, default=10_335)
    flags = parser.parse_args()
    spectra = Simulator(load_estimator(flags.run).task).fixed_set(flags.count, "speed", seed=0)

    wall_s, cpu_s = time.perf_counter(), time.process_time()
    estimate = load_estimator(flags.run).estimate(spectra.fid)
    wall_s, cpu_s = time.perf_counter() - wall_s, time.process_time() - cpu_s
    print(
        f"{len(estimate):,} spectra in {wall_s:.1f} s "
        f"({cpu_s:.1f} s of CPU time, {torch.get_num_threads()} thread(s))"
    )


if __name__ == "__main__":
    main()
