"""`mrsbench quantify`."""

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mrsbench.cli.process import starting_quickly
from mrsbench.errors import InputError

if TYPE_CHECKING:
    from mrsbench.quantification.inputs import Options
    from mrsbench.quantification.job_array import JobArray
    from mrsbench.quantification.models import ModelChoice
    from mrsbench.quantification.result import Failure, Result
    from mrsbench.quantification.resuming import Finished
    from mrsbench.quantification.study import Job

_REPORT_FILE = "report.html"


def main(arguments: list[str]) -> None:
    flags = _parser().parse_args(arguments)
    with starting_quickly():
        import mrsbench.quantification.job_array
        import mrsbench.reports.cohort  # noqa: F401
    _run(flags)


def _run(flags: argparse.Namespace) -> None:
    from mrsbench.io.files import require_new, require_writable, staged
    from mrsbench.quantification import writing
    from mrsbench.quantification.machine import choose_cores
    from mrsbench.quantification.models import ModelChoice
    from mrsbench.quantification.result import Failure, Result
    from mrsbench.quantification.resuming import Finished
    from mrsbench.quantification.study import plan_study
    from mrsbench.reports import cohort
    from mrsbench.reports import scans as reports
    from mrsbench.reports.terminal import print_table, progress

    for name in (*writing.OUTPUTS, _REPORT_FILE, cohort.PAGES_FOLDER):
        if name != writing.SAVED_SPECTRA_FOLDER or flags.save_spectra:
            require_new(flags.out / name, "remove it or choose another --out")
    require_writable(flags.out)
    options, choice = _options(flags), ModelChoice(flags.model)
    cores, array = choose_cores(flags.cores), _job_array(flags)
    reading = partial(progress, description="Reading")
    study = plan_study(flags.files, options, flags.subjects, reading, cores)
    if len(study.jobs) > 1 or study.jobs[0].options.water != flags.water:
        for line in cohort.pair_lines(study.jobs):
            print(line)
    for note in study.notes:
        print(note)

    finished = Finished(flags.out, flags.model)
    outcomes = _quantify(study.jobs, flags, choice, finished, array)
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    failures = [outcome.reason for outcome in outcomes if isinstance(outcome, Failure)]
    if not results:
        raise InputError("\n".join(dict.fromkeys(failures)))

    is_study = len(outcomes) > 1 or outcomes[0].file not in flags.files
    with staged(flags.out) as folder:
        writing.write_results(folder, outcomes, wide=is_study or flags.block is not None)
        if len(outcomes) == 1:
            reports.write_report(folder / _REPORT_FILE, results[0])
        else:
            drawing = partial(progress, description="Drawing")
            cohort.write_report(folder / _REPORT_FILE, outcomes, study.notes, drawing, cores)
    finished.discard()
    if len(outcomes) == 1:
        print_table(reports.metabolite_table(results[0]))
        print(reports.quality_line(results[0]), *reports.warnings_of(results[0]), sep="\n")
    else:
        print_table(cohort.closing_table(results))
        for line in cohort.flag_lines(results):
            print(line)
    for failure in failures:
        print(f"Not quantified: {failure}", file=sys.stderr)
    print(f"Results: {flags.out / writing.RESULTS_FILE}\nReport: {flags.out / _REPORT_FILE}")


def _options(flags: argparse.Namespace) -> "Options":
    from mrsbench.estimators.devices import choose_device
    from mrsbench.io.scan import Header
    from mrsbench.quantification.inputs import Options
    from mrsbench.quantification.scan_basis import Scope
    from mrsbench.quantification.units import WaterScaling

    header = Header(
        flags.frequency_mhz,
        flags.bandwidth_hz,
        flags.sequence,
        flags.te_ms,
        flags.tm_ms,
        flags.tr_ms,
        te1_ms=flags.te1_ms,
    )
    scope = Scope.of(
        flags.pulses,
        flags.species,
        flags.macromolecules,
        flags.add,
        flags.omit,
        flags.range_ppm,
        flags.gap_ppm,
    )
    if flags.array is None:  # A cluster's nodes may have a GPU that this machine lacks.
        choose_device(flags.device)
    scaling = WaterScaling(
        flags.tissue,
        flags.water_t1_ms,
        flags.water_t2_ms,
        flags.metabolite_t1_ms,
        flags.metabolite_t2_ms,
        flags.relaxation,
        flags.water_content,
        flags.temperature_c,
    )
    return Options(
        flags.water,
        flags.basis,
        flags.mask,
        header,
        scaling,
        block=flags.block,
        correct_ratios=flags.correct_ratios,
        keep_spectra=flags.save_spectra,
        scope=scope,
        device=flags.device,
    )


def _quantify(
    jobs: "list[Job]",
    flags: argparse.Namespace,
    choice: "ModelChoice",
    finished: "Finished",
    array: "JobArray | None",
) -> "list[Result | Failure]":
    """Each job's outcome. Those of a study are kept as they finish, and not made again."""
    from mrsbench.quantification.batches import Outcomes, Runner, batches_of, without
    from mrsbench.quantification.inputs import Setups
    from mrsbench.quantification.machine import choose_cores
    from mrsbench.reports.terminal import progress

    cores, fitting = choose_cores(flags.cores), partial(progress, description="Fitting")
    if len(jobs) == 1 and array is None:
        return [jobs[0].run(choice, Setups(), fitting, cores)]
    outcomes: Outcomes = {**finished.among(jobs)}
    if count := len(outcomes):
        print(f"Going on after {count} of {len(jobs)} scans, which an earlier run finished.")
    batches = without(batches_of(jobs), outcomes)
    if array is None:
        outcomes |= Runner(choice, finished, cores).run(batches, fitting)
    else:
        outcomes |= array.run(batches, flags.model, finished, flags.cores, fitting)
    return [outcomes[job] for job in jobs]


def _job_array(flags: argparse.Namespace) -> "JobArray | None":
    from mrsbench.quantification.job_array import JobArray

    if flags.array is None and flags.submitit:
        raise InputError("--submitit is for a job array; add --array N")
    return None if flags.array is None else JobArray.of(flags.array, flags.submitit)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mrsbench quantify",
        description="Quantify scans: NIfTI-MRS, Siemens, Philips, GE, Bruker, Varian, LCModel RAW "
        "or jMRUI text. Writes results.csv, quality.csv, report.html, wide.csv for a study, and "
        "maps for MRSI. An interrupted study goes on when the command is given again.",
    )
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="a scan, or a study's folder, in whose tree each scan is paired with its water",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="where the results go")
    add(
        "--model", metavar="NAME|RUN_DIR", help="hybrid (default), fit, posterior, or a trained run"
    )
    add("--water", type=Path, metavar="FILE", help="unsuppressed water, for mmol/L")
    add("--basis", type=Path, metavar="FILE", help="default: simulated from the header")
    add("--mask", type=Path, metavar="FILE", help="NIfTI image of the MRSI voxels to quantify")
    add(
        "--subjects",
        type=Path,
        metavar="TABLE",
        help="CSV with the column file or subject, and any of water, mask, and gm, wm and csf",
    )
    add("--block", type=int, metavar="N", help="for a dynamic series: a row for each N transients")
    add("--save-spectra", action="store_true", help="also write processed spectra and their fits")
    add("--device", default="auto", help="auto (a CUDA GPU if one works), cpu, cuda or cuda:N")

    add = parser.add_argument_group("cores and clusters").add_argument
    add("--cores", type=_count, metavar="N", help="default: all that this process may use")
    add("--array", type=_count, metavar="N", help="run a study as a SLURM job array of N parts")
    add(
        "--submitit",
        nargs="+",
        action="extend",
        default=[],
        metavar="KEY=VALUE",
        help="for each part, such as slurm_partition=cpu cpus_per_task=8 mem_gb=16 timeout_min=60",
    )

    add = parser.add_argument_group("acquisition (a flag overrides the scan's header)").add_argument
    add("--sequence", choices=["press", "steam", "special", "slaser", "fid"])
    add(
        "--te-ms",
        type=_positive,
        metavar="X",
        help="the echo time, or for fid the acquisition delay",
    )
    add("--te1-ms", type=_positive, metavar="X", help="the first echo time of PRESS")
    add("--tm-ms", type=_positive, metavar="X", help="the mixing time of STEAM")
    for flag in ("--tr-ms", "--frequency-mhz", "--bandwidth-hz"):
        add(flag, type=_positive, metavar="X")
    add(
        "--pulses",
        metavar="NAME|FILE",
        help="ideal, generic, siemens, philips, ge, preclinical, or a waveform or YAML file; "
        "default: by the manufacturer",
    )
    add("--species", choices=["human", "rodent"], help="default: by the header, or else the field")

    add = parser.add_argument_group("what is fitted").add_argument
    add("--macromolecules", type=Path, metavar="FILE", help="your own metabolite-nulled scan")
    for flag, told in {"--add": "such as 2HG", "--omit": "to leave out"}.items():
        add(
            flag, nargs="+", action="extend", default=[], metavar="NAME", help=f"metabolites {told}"
        )
    ends = ("LOW", "HIGH")
    add("--range-ppm", type=float, nargs=2, metavar=ends, help="default: 0.2 4.2")
    add(
        "--gap-ppm",
        type=float,
        nargs=2,
        action="append",
        default=[],
        metavar=ends,
        help="a stretch that does not count; may be repeated",
    )

    add = parser.add_argument_group("water scaling (default: typical for the field)").add_argument
    tissues = ("GM", "WM", "CSF")
    add(
        "--tissue",
        type=_fraction_or_image,
        nargs=3,
        metavar=tissues,
        help="the voxel's fractions, or three probability images",
    )
    for flag in ("--water-t1-ms", "--water-t2-ms"):
        add(flag, type=float, nargs=3, metavar=tissues)
    for flag in ("--metabolite-t1-ms", "--metabolite-t2-ms"):
        add(flag, type=_positive, metavar="X", help="one for all metabolites")
    add("--relaxation", type=Path, metavar="TABLE", help="CSV of metabolite, t1_ms and t2_ms")
    add(
        "--correct-ratios", action="store_true", help="add ratios that are corrected for relaxation"
    )

    add = parser.add_argument_group("phantoms").add_argument
    add("--water-content", type=float, metavar="X", help="marks a phantom; 1 for a solution")
    add("--temperature-c", type=float, metavar="X", help="tells where the peaks lie")
    return parser


def _fraction_or_image(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        if not Path(text).is_file():
            raise argparse.ArgumentTypeError(f"{text} is neither a number nor a file") from None
        return Path(text)


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 1 up")
    return int(text)


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < float("inf"):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a positive number")
