"""`mrsbench.quantify` and `mrsbench.quantify_study`: from a caller's arguments to the results."""

import inspect
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator, evaluating
from mrsbench.io.scan import Header, Scan
from mrsbench.parallel.machine import choose_cores
from mrsbench.parallel.workers import own_threads
from mrsbench.physics.acquisition import Acquisition, SequenceName
from mrsbench.physics.macromolecules import Species
from mrsbench.quantification import output, result
from mrsbench.quantification.models import ModelChoice
from mrsbench.quantification.options import AnyPath, Options, WaterScaling
from mrsbench.quantification.pipeline import open_scan, quantify_scans
from mrsbench.quantification.result import Failure
from mrsbench.quantification.scan.in_memory import as_source, is_array
from mrsbench.quantification.study.planning import plan_study
from mrsbench.quantification.study.pooling import pooled
from mrsbench.quantification.study.resuming import Finished
from mrsbench.quantification.study.running import Runner, run_study
from mrsbench.quantification.study.selection import Criteria

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Result(result.Result):
    """One scan's result, which can be shown as a table or a figure."""

    def to_dataframe(self) -> "DataFrame":
        """The table of results.csv: a row for each metabolite of each spectrum."""
        return output.to_dataframe([self])

    def plot(self) -> "Figure":
        """The report's first figure, with the flags: a fit, a series' ratios or a volume's maps."""
        from mrsbench.reports.result import result_figure

        return result_figure(self)


@dataclass(frozen=True)
class StudyResult:
    """`notes` tell what the table of subjects gave, and which files were not used."""

    _outcomes: list[Result | Failure]
    notes: list[str]

    def __repr__(self) -> str:
        return f"<Study of {len(self.results)} scans, and {len(self.failures)} that failed>"

    @property
    def results(self) -> dict[Path, Result]:
        """The result of each scan that was quantified, by its file."""
        return {each.file: each for each in self._outcomes if isinstance(each, Result)}

    @property
    def failures(self) -> dict[Path, str]:
        """Why each other scan was not, by its file."""
        return {each.file: each.reason for each in self._outcomes if isinstance(each, Failure)}

    def to_dataframe(self) -> "DataFrame":
        """The table of results.csv. A scan that failed has one row, with the flag `unreadable`."""
        return output.to_dataframe(self._outcomes)


def quantify(
    file: Any,
    *,
    model: AnyPath | Estimator | None = None,
    water: Any = None,
    acquisition: Acquisition | None = None,
    basis: AnyPath | None = None,
    mask: AnyPath | None = None,
    sequence: SequenceName | None = None,
    te_ms: float | None = None,
    tr_ms: float | None = None,
    frequency_mhz: float | None = None,
    bandwidth_hz: float | None = None,
    scaling: WaterScaling | None = None,
    block: int | None = None,
    correct_ratios: bool = False,
    pulses: AnyPath | None = None,
    te1_ms: float | None = None,
    tm_ms: float | None = None,
    species: Species | None = None,
    macromolecules: AnyPath | None = None,
    add: Sequence[str] = (),
    omit: Sequence[str] = (),
    range_ppm: tuple[float, float] | None = None,
    gap_ppm: Sequence[tuple[float, float]] = (),
    together: bool | None = None,
    learnt: AnyPath | None = None,
    edit_on: AnyPath | None = None,
    basis_on: AnyPath | None = None,
    device: str = "auto",
    cores: int | None = None,
    anatomy: AnyPath | None = None,
    molal: bool = False,
) -> Result:
    """Quantify one scan, as `mrsbench quantify` does with the flags of the same names.

    Args:
        file: The path of a scan, a `nifti_mrs.NIFTI_MRS` object, or complex FIDs as an array or
            tensor [time] or [spectrum, time]. Each row is a spectrum of its own, so coils and
            transients need the NIfTI-MRS object. In an array, a line at d ppm is
            `exp(+2j * pi * (d - 4.65) * frequency_mhz * t)`. The conjugate of that is recognised,
            flipped, and flagged as `mirrored`.
        model: "fit", the name of a shipped model, a run folder, a model file or a loaded model.
        water: The unsuppressed water scan, as an array of the same sign if `file` is one, and
            else as a path or an object.
        acquisition: That of an array, such as `spectra.acquisition` of simulated spectra. Without
            it an array needs `frequency_mhz`, `bandwidth_hz` and `te_ms`, and should have
            `sequence`.
        together: Whether its spectra share their macromolecules, timings and line positions. None
            means yes for a volume, or a series with `block`, and else no.
        learnt: The `learnt.safetensors` of earlier scans that were fitted together, to fit with.
        cores: How many a scan of many spectra is spread over. None takes all that this process
            may use, and no more than `torch.get_num_threads()`.

    Returns:
        The ratios to tCr, the mmol/L if there is water, and the quality flags of each spectrum.
    """
    arguments = dict(locals())
    if acquisition is not None and not isinstance(acquisition, Acquisition):
        raise InputError(
            "acquisition is that of simulated spectra or of a model's task; for your own array, "
            "give frequency_mhz, bandwidth_hz, te_ms and sequence"
        )
    source = as_source(file, acquisition, "the scan")
    water = None if water is None else as_source(water, acquisition, "water")
    options = Options.of(**arguments | {"water": water})
    _check_description(source, acquisition, options.header, has_basis=basis is not None)
    if water is not None and is_array(water) != is_array(source):
        # Water's single line hides its sign, and the wrong one spoils the eddy-current correction.
        raise InputError(
            "give both the scan and its water as arrays, read in the same way, or neither; a "
            "water scan does not show whether it is mirrored"
        )
    choice, cores = ModelChoice(model), choose_cores(cores)
    with _borrowed(model), own_threads(cores):
        return Result(**vars(quantify_scans([open_scan(source, options)], choice, iter, cores)[0]))


def quantify_study(
    folder: AnyPath | Sequence[AnyPath],
    *,
    out: AnyPath | None = None,
    subjects: AnyPath | None = None,
    save_spectra: bool = False,
    model: AnyPath | Estimator | None = None,
    cores: int | None = None,
    group: str | None = None,
    min_snr: float | None = None,
    max_linewidth_hz: float | None = None,
    exclude: Sequence[str] = (),
    **options: Any,
) -> StudyResult:
    """Quantify every scan in a tree, each with its water, as `mrsbench quantify FOLDER` does.

    Args:
        folder: A study's folder, or several folders and scans.
        out: Where to write the command's files, if at all. An interrupted study goes on from what
            it left there, unless `model` is a loaded one.
        subjects: A table that gives each subject's water, tissue or mask.
        save_spectra: Also write the processed spectra and their fits to `out`.
        group: What groups the scans: a column of `subjects`, "vendor", "folder" or "session".
        min_snr: Scans below it are left out of the report's statistics, and stay in the tables.
        max_linewidth_hz: So are the scans above it.
        exclude: So are these subjects and files, and the scans with these flags.
        options: The other arguments of `quantify`. Like `model`, they hold for every scan.
    """
    given = {name: value for name, value in locals().items() if name != "options"} | options
    from mrsbench.reports.folder import claimed, write_folder

    known = set(inspect.signature(quantify).parameters) - {"file", "acquisition"}
    if unknown := sorted(set(options) - known):
        raise InputError(f"quantify_study has no {unknown[0]}; it has {', '.join(sorted(known))}")
    if not isinstance(options.get("water"), str | os.PathLike | None):
        raise InputError("a study's water is a file; give its path, or use quantify for one scan")
    if out is None and save_spectra:
        raise InputError("save_spectra needs a folder to write to; give out")
    paths = [Path(each) for each in ([folder] if isinstance(folder, str | os.PathLike) else folder)]
    if not paths:
        raise InputError("quantify_study was given an empty list; give a folder or some scans")
    chosen, choice = Options.of(**options, save_spectra=save_spectra), ModelChoice(model)
    cores = choose_cores(cores)
    with nullcontext() if out is None else claimed(Path(out), save_spectra):
        table = None if subjects is None else Path(subjects)
        criteria = Criteria(group, min_snr, max_linewidth_hz, exclude)
        plan = plan_study(paths, chosen, table, iter, cores, criteria)
        finished = (
            None if out is None or isinstance(model, Estimator) else Finished(Path(out), model)
        )
        notes = list(plan.notes)
        with _borrowed(model):
            plan = pooled(plan, choice, iter, cores)
            outcomes = run_study(plan.jobs, Runner(choice, finished, cores), finished, notes.append)
        if out is not None:
            inputs = [*choice.files(), *filter(None, [table])]
            write_folder(Path(out), plan, outcomes, _call(given), inputs, iter, cores)
        if finished:
            finished.discard()
    shown = [each if isinstance(each, Failure) else Result(**vars(each)) for each in outcomes]
    return StudyResult(shown, notes)


def _call(given: dict[str, Any]) -> str:
    """The call of `quantify_study` with these arguments, for the record."""
    shown = {name: own.kind if isinstance(own, Estimator) else own for name, own in given.items()}
    words = (
        f"{name}={own!r}"
        for name, own in shown.items()
        if own not in (None, False, ()) or (name, own) == ("together", False)
    )
    return f"mrsbench.quantify_study({', '.join(words)})"


def _check_description(
    source: Path | Scan, acquisition: Acquisition | None, header: Header, has_basis: bool
) -> None:
    """An array has no header, so the arguments must say how it was acquired."""
    if not (isinstance(source, Scan) and is_array(source)):
        if acquisition is not None:
            raise InputError(
                "acquisition describes an array, and this scan has a header; correct that with "
                "frequency_mhz, bandwidth_hz, te_ms or sequence"
            )
        return
    if acquisition is None:
        needs_te = not has_basis and header.sequence != "fid"
        needed = ["frequency_mhz", "bandwidth_hz", *["te_ms"] * needs_te]
        if missing := [name for name in needed if getattr(header, name) is None]:
            raise InputError(f"an array has no header; give {', '.join(missing)}, or acquisition")
    elif (points := source.fids.shape[-1]) != acquisition.points:
        raise InputError(
            f"the array has {points} points on its last axis, and the acquisition "
            f"{acquisition.points}; time must come last"
        )


@contextmanager
def _borrowed(model: object) -> Iterator[None]:
    """A caller's model is used in evaluation mode, and is handed back as it came."""
    if not isinstance(model, Estimator):
        yield
        return
    device = model.device
    try:
        with evaluating(model):
            yield
    finally:
        model.to(device)
