"""`mrsbench quantify`."""

import argparse
import sys
from functools import partial
from pathlib import Path

from mrsbench.errors import InputError

_REPORT_FILE = "report.html"


def main(arguments: list[str]) -> None:
    flags = _parser().parse_args(arguments)

    from mrsbench.io.files import require_new, require_writable, staged
    from mrsbench.io.scan import Header
    from mrsbench.io.scans import find_scans
    from mrsbench.quantification import writing
    from mrsbench.quantification.inputs import Options
    from mrsbench.quantification.models import ModelChoice
    from mrsbench.quantification.result import Failure, Result
    from mrsbench.quantification.scans import quantify_file
    from mrsbench.quantification.units import WaterScaling
    from mrsbench.reports import scans as reports
    from mrsbench.reports.terminal import print_table, progress

    for name in (writing.RESULTS_FILE, writing.QUALITY_FILE, writing.MAPS_FOLDER, _REPORT_FILE):
        require_new(flags.out / name, "remove it or choose another --out")
    require_writable(flags.out)
    header = Header(
        flags.frequency_mhz, flags.bandwidth_hz, flags.sequence, flags.te_ms, tr_ms=flags.tr_ms
    )
    scaling = WaterScaling(
        flags.tissue,
        flags.water_t1_ms,
        flags.water_t2_ms,
        flags.metabolite_t1_ms,
        flags.metabolite_t2_ms,
    )
    options = Options(flags.water, flags.basis, flags.mask, header, scaling)
    choice = ModelChoice(flags.model)
    paths = find_scans(flags.files, without=flags.water)

    outcomes: list[Result | Failure] = []
    for number, path in enumerate(paths, start=1):
        label = f"File {number} of {len(paths)}"
        try:
            outcomes.append(
                quantify_file(path, choice, options, partial(progress, description=label))
            )
        except InputError as error:
            outcomes.append(Failure(path, error.about(path)))
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    failures = [outcome.reason for outcome in outcomes if isinstance(outcome, Failure)]
    if not results:
        raise InputError("\n".join(dict.fromkeys(failures)))

    with staged(flags.out) as folder:
        writing.write_results(folder, outcomes)
        reports.write_report(folder / _REPORT_FILE, outcomes)
    if len(outcomes) == 1:
        print_table(reports.metabolite_table(results[0]))
        print(reports.quality_line(results[0]), *reports.warnings_of(results[0]), sep="\n")
    else:
        print_table(reports.overview(results))
    for failure in failures:
        print(f"Not quantified: {failure}", file=sys.stderr)
    print(f"Results: {flags.out / writing.RESULTS_FILE}\nReport: {flags.out / _REPORT_FILE}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mrsbench quantify",
        description="Quantify scans: NIfTI-MRS, Siemens, Philips, GE, Bruker, Varian, LCModel RAW "
        "or jMRUI text. Writes results.csv, quality.csv, report.html, and maps for MRSI.",
    )
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="a scan, or a folder of scans")
    add("--out", type=Path, required=True, metavar="DIR", help="where the results go")
    add(
        "--model", metavar="NAME|RUN_DIR", help="hybrid (default), fit, posterior, or a trained run"
    )
    add("--water", type=Path, metavar="FILE", help="unsuppressed water, for mmol/L")
    add("--basis", type=Path, metavar="FILE", help="default: simulated from the header")
    add("--mask", type=Path, metavar="FILE", help="NIfTI image of the MRSI voxels to quantify")

    add = parser.add_argument_group("acquisition (a flag overrides the file's header)").add_argument
    add("--sequence", choices=["press", "steam", "special", "slaser", "fid"])
    for flag in ("--te-ms", "--tr-ms", "--frequency-mhz", "--bandwidth-hz"):
        add(flag, type=_positive, metavar="X")

    add = parser.add_argument_group("water scaling (default: typical for the field)").add_argument
    for flag in ("--tissue", "--water-t1-ms", "--water-t2-ms"):
        add(flag, type=float, nargs=3, metavar=("GM", "WM", "CSF"))
    for flag in ("--metabolite-t1-ms", "--metabolite-t2-ms"):
        add(flag, type=_positive, metavar="X")
    return parser


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < float("inf"):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a positive number")
