"""Draw docs/flags/: for each flag that shows in a spectrum, a simulated scan that raises it.

Nothing is drawn unless every scan gets its flag, and the healthy brain that they spoil gets none.
"""

from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.figure import Figure
from nifti_mrs.create_nmrs import gen_nifti_mrs
from torch import Tensor

import mrsbench
from mrsbench.api.quantifying import Result
from mrsbench.io.bases import cached_basis
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.conventions import to_spectrum
from mrsbench.physics.editing import with_editing
from mrsbench.physics.macromolecules import table_for, typical_lines
from mrsbench.physics.metabolites import brain_metabolites
from mrsbench.physics.pulses import IDEAL
from mrsbench.physics.signal import voigt

FOLDER = Path(__file__).parents[1] / "docs" / "flags"
SCANNER = Acquisition(123.2, 2000, 2048, "press", 30)
EDITING = replace(SCANNER, te_ms=68)
EDITED = ("edited_on", "subtraction_artefact")
WATER_PPM = 4.65
# These show in the scan as it is stored, and are taken away before the last fit.
AS_STORED = (
    *("apodised", "mirrored", "residual_water", "many_dropped", "not_repeats"),
    *("ghost", "te_mismatch"),
)


def line(ppm: float = WATER_PPM, width_hz: float = 2.0) -> Tensor:
    """The FID [time] of one proton at 1 mM."""
    return voigt(SCANNER.time_s(), (ppm - WATER_PPM) * SCANNER.frequency_mhz, width_hz, 4.0)


def noise(sd: float, *shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return sd * torch.randn(*shape, SCANNER.points, dtype=torch.cfloat, generator=generator)


def brain(scanner: Acquisition = SCANNER, **changed_mm: float) -> Tensor:
    """The noiseless FID [time] of a typical brain."""
    amounts_mm = brain_metabolites() | changed_mm
    basis = cached_basis(tuple(amounts_mm), scanner, 2.0)
    macromolecules = typical_lines(table_for(scanner)).line_fids(scanner).sum(0)
    return (torch.tensor([*amounts_mm.values()]).cfloat() @ basis.fids + macromolecules) * line()


def poorly_subtracted() -> Tensor:
    """MEGA-PRESS transients [transient, time], OFF and ON in turn. ON's lines are 1 Hz wider."""
    amounts_mm, pulses = brain_metabolites() | {"GABA": 2.6}, with_editing(IDEAL, "generic")
    off, on = (
        torch.tensor([*amounts_mm.values()]).cfloat()
        @ cached_basis(tuple(amounts_mm), EDITING, 2.0, replace(pulses, is_on=is_on), True).fids
        for is_on in (False, True)
    )
    return torch.stack([off * line(), on * line(width_hz=3)] * 4) + noise(0.4, 8)


def scans() -> dict[str, Tensor]:
    """By its flag, each scan's FID [time] or [transient, time]."""
    healthy, time_s = brain() + noise(3), SCANNER.time_s()
    echo = 15 * (-(((time_s - 0.15) / 0.02) ** 2)).exp() * line(1.7).sgn()
    moved = brain() * line(width_hz=25) * 0.5
    return {
        "healthy": healthy,
        "no_signal": noise(3),
        "fit_failed": 60 * line(0.45) + noise(1),
        "not_brain": 0.4 * brain() + 60 * (line(2.7) + line(1.7) + line(0.6)) + noise(1),
        "ambiguous": 60 * line(2.75) + noise(1),
        "edited_on": brain(EDITING, NAA=1, NAAG=0) + noise(3),
        "no_tcr": brain(Cr=0, PCr=0) + noise(3),
        "poor_fit": healthy + 20 * line(0.5) + 20 * line(1.7),
        "low_snr": brain() + noise(36),
        "broad_lines": brain() * line(width_hz=10) + noise(3),
        "lipid": healthy + 300 * line(1.3, 22),
        "ghost": healthy + echo,
        "residual_water": healthy + 4000 * line(width_hz=4),
        "apodised": healthy * (-torch.pi * 4 * time_s).exp(),
        "mirrored": healthy.conj().resolve_conj(),
        "frequency_mismatch": brain(replace(SCANNER, frequency_mhz=127.7)) + noise(3),
        "te_mismatch": brain(replace(SCANNER, te_ms=144)) + noise(3),
        "many_dropped": torch.stack([brain()] * 10 + [moved] * 6) + noise(3, 16),
        "not_repeats": torch.tensor([1, 0.85, 0.7] * 3)[:, None] * brain() + noise(1, 9),
        "subtraction_artefact": poorly_subtracted(),
        "outside_training": brain(Lac=40) + noise(4),
    }


def quantify(flag: str, fid: Tensor) -> Result:
    fids = torch.atleast_2d(fid)
    scan = gen_nifti_mrs(
        fids.T.reshape(1, 1, 1, SCANNER.points, -1).numpy(),
        SCANNER.dwell_s,
        SCANNER.frequency_mhz,
        dim_tags=["DIM_DYN", None, None],
    )
    scan.add_hdr_field("SequenceName", "svs_edit" if flag in EDITED else "PRESS")
    model = "posterior" if flag == "outside_training" else None
    te_ms = (EDITING if flag in EDITED else SCANNER).te_ms
    result = mrsbench.quantify(scan, model=model, te_ms=te_ms, pulses="ideal")
    (raised,) = result.flags()
    print(f"{flag}: {', '.join(raised) or 'no flag'}")
    if (flag == "healthy") == bool(raised) or flag not in (*raised, "healthy"):
        raise SystemExit(f"The scan for {flag} does not show what it should.")
    return result


def draw(flag: str, fid: Tensor, result: Result) -> Figure:
    figure = Figure(figsize=(7, 2.3), layout="constrained")
    axes, high_ppm = figure.subplots(), {"mirrored": 9.1, "residual_water": 5.5}.get(flag, 4.2)
    if flag in AS_STORED or not result.quality.is_brain.all():
        ppm = SCANNER.ppm(2 * SCANNER.points)
        shown = (ppm > 0.2) & (ppm < high_ppm)
        spectra = to_spectrum(torch.atleast_2d(fid), len(ppm)).real
        axes.plot(ppm[shown], spectra[:, shown].T, color="0.15", linewidth=0.6, alpha=0.8)
        figure.legend(["as stored"], frameon=False, loc="outside right upper", fontsize=8)
    else:
        parts = result.difference or result.examples[0]
        shown = parts.fit[0].isfinite()
        ppm, data, fit = parts.ppm[shown], parts.data[0, shown], parts.fit[0, shown]
        residual = data - fit
        axes.plot(ppm, data, color="0.15", linewidth=0.7, label="data", zorder=3)
        axes.plot(ppm, fit, color="tab:red", linewidth=2, alpha=0.55, label="fit")
        axes.plot(ppm, residual + data.min() - residual.max(), "0.55", lw=0.7, label="residual")
        figure.legend(frameon=False, loc="outside right upper", fontsize=8)
    axes.set_title(f"Flags: {', '.join(result.flags()[0]) or 'none'}", fontsize=9, loc="left")
    axes.set(xlabel="ppm", yticks=[], xlim=(high_ppm, 0.2))
    axes.spines[["left", "top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    fids = scans()
    results = {flag: quantify(flag, fid) for flag, fid in fids.items()}
    FOLDER.mkdir(exist_ok=True)
    for flag, result in results.items():
        draw(flag, fids[flag], result).savefig(FOLDER / f"{flag}.png", dpi=100)
