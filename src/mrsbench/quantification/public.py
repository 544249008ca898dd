"""`mrsbench.quantify`: from a Python caller's arguments to one scan's result."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mrsbench.errors import InputError
from mrsbench.estimators.base import Estimator, evaluating
from mrsbench.io.scan import Header, Scan
from mrsbench.physics.acquisition import Acquisition, SequenceName
from mrsbench.physics.macromolecules import Species
from mrsbench.quantification.in_memory import as_source, is_array
from mrsbench.quantification.inputs import Options
from mrsbench.quantification.machine import choose_cores
from mrsbench.quantification.models import ModelChoice
from mrsbench.quantification.result import Result
from mrsbench.quantification.scan_basis import Scope
from mrsbench.quantification.scans import quantify_file
from mrsbench.quantification.units import AnyPath, WaterScaling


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
    device: str = "auto",
    cores: int | None = None,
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
        cores: How many a scan of many spectra is spread over. None takes all that this process
            may use, and no more than `torch.get_num_threads()`.

    Returns:
        The ratios to tCr, the mmol/L if there is water, and the quality flags of each spectrum.
    """
    if acquisition is not None and not isinstance(acquisition, Acquisition):
        raise InputError(
            "acquisition is that of simulated spectra or of a model's task; for your own array, "
            "give frequency_mhz, bandwidth_hz, te_ms and sequence"
        )
    source = as_source(file, acquisition, "the scan")
    header = Header(frequency_mhz, bandwidth_hz, sequence, te_ms, tm_ms, tr_ms, te1_ms=te1_ms)
    _check_description(source, acquisition, header, has_basis=basis is not None)
    basis, mask, macromolecules = (
        None if path is None else Path(path) for path in (basis, mask, macromolecules)
    )
    water = None if water is None else as_source(water, acquisition, "water")
    if water is not None and is_array(water) != is_array(source):
        # Water's single line hides its sign, and the wrong one spoils the eddy-current correction.
        raise InputError(
            "give both the scan and its water as arrays, read in the same way, or neither; a "
            "water scan does not show whether it is mirrored"
        )
    options = Options(
        water=water if isinstance(water, Path) else None,
        water_scan=water if isinstance(water, Scan) else None,
        basis=basis,
        mask=mask,
        header=header,
        scaling=scaling or WaterScaling(),
        block=block,
        correct_ratios=correct_ratios,
        scope=Scope.of(pulses, species, macromolecules, add, omit, range_ppm, gap_ppm),
        device=device,
    )
    choice = ModelChoice(model)
    with _borrowed(model):
        return quantify_file(source, choice, options, cores=choose_cores(cores))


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
