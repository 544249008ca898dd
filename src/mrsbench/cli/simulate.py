"""usage: mrsbench simulate data=NAME count=N out=FILE [seed=N] [data.KEY=VALUE ...]

Write simulated spectra with their truth. FILE ends in .h5 for an HDF5 set, or in .nii.gz or .nii
for NIfTI-MRS, whose truth goes to a CSV table beside it.
"""

from pydantic import NonNegativeInt, PositiveInt

from mrsbench.cli.config import answer_help, build, compose, config_errors, take_path
from mrsbench.errors import InputError
from mrsbench.io.simulated import write_simulated
from mrsbench.reports.terminal import progress
from mrsbench.schema import parse
from mrsbench.simulation.simulator import CHUNK
from mrsbench.training.data.simulated import SimulatedData


def main(arguments: list[str]) -> None:
    answer_help(arguments, __doc__)
    out = take_path(arguments, "out")
    if out is None:
        raise InputError("out is needed; add out=FILE.h5 or out=FILE.nii.gz")
    with config_errors():
        config = compose("simulate", arguments)
        count = parse(PositiveInt, config.count, "count")
        seed = parse(NonNegativeInt, config.seed, "seed")
        data = build(config.data, "data", seed)
    if not isinstance(data, SimulatedData):
        raise InputError(f"data={data.settings.name} is not simulated; choose one such as human3t")
    batches = progress(
        data.simulator.chunks(count, "export", seed), "Simulating", -(-count // CHUNK)
    )
    written = write_simulated(out, data.task, batches, count)
    print(f"Wrote {count} spectra to {' and '.join(map(str, written))}")
