"""From signal to mmol per litre of brain tissue, with water as the reference."""

import math
from dataclasses import asdict, dataclass

from mrsbench.errors import InputError
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.tables import table

ByTissue = tuple[float, float, float]
_WATER_PROTONS = 2


@dataclass(frozen=True)
class WaterScaling:
    """Triples are grey matter, white matter and CSF. None takes a typical value for the field."""

    tissue: ByTissue | None = None
    water_t1_ms: ByTissue | None = None
    water_t2_ms: ByTissue | None = None
    metabolite_t1_ms: float | None = None
    metabolite_t2_ms: float | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            times = value if isinstance(value, tuple | list) else [value]
            if name != "tissue" and value is not None and not all(1 <= t < 1e5 for t in times):
                raise InputError(f"--{name.replace('_', '-')} must be in milliseconds, from 1 up")
        if self.tissue is not None:
            grey, white, csf = self.tissue
            if min(self.tissue) < 0 or not abs(grey + white + csf - 1) < 0.02 or csf > 0.95:
                raise InputError(
                    "--tissue takes the fractions of grey matter, white matter and CSF, which add "
                    "up to 1 and leave some brain"
                )


@dataclass(frozen=True)
class Timing:
    """A repetition time of None means full relaxation."""

    te_ms: float
    tr_ms: float | None

    def remaining(self, t1_ms: float, t2_ms: float) -> float:
        recovered = 1 - math.exp(-self.tr_ms / t1_ms) if self.tr_ms else 1.0
        return recovered * math.exp(-self.te_ms / t2_ms)

    def __str__(self) -> str:
        tr = f"TR {self.tr_ms:g} ms" if self.tr_ms else "TR unknown, so no T1 correction"
        return f"TE {self.te_ms:g} ms, {tr}"


def water_factor(
    scaling: WaterScaling, acquisition: Acquisition, data: Timing, water: Timing
) -> tuple[float, dict[str, str]]:
    """The factor from metabolite over water amplitude to mM, and every constant in it, as text."""
    known = table("water_scaling.yaml")
    field = min(known["relaxation"], key=lambda tesla: abs(tesla - acquisition.field_tesla))
    given = {name: value for name, value in asdict(scaling).items() if value is not None}
    used = {"tissue": known["tissue"], **known["relaxation"][field], **given}
    tissues = zip(
        used["tissue"],
        known["water_content"],
        used["water_t1_ms"],
        used["water_t2_ms"],
        strict=True,
    )
    visible_mm = known["pure_water_mm"] * sum(
        fraction * content * water.remaining(t1_ms, t2_ms)
        for fraction, content, t1_ms, t2_ms in tissues
    )
    remaining = data.remaining(used["metabolite_t1_ms"], used["metabolite_t2_ms"])
    brain = 1 - used["tissue"][2]

    def told(name: str) -> str:
        values = used[name] if isinstance(used[name], tuple | list) else [used[name]]
        return f"{', '.join(f'{v:g}' for v in values)} ({'given' if name in given else 'assumed'})"

    constants = {
        "Pure water (mM)": f"{known['pure_water_mm']}",
        "Water content (GM, WM, CSF)": ", ".join(map(str, known["water_content"])),
        "Tissue fractions (GM, WM, CSF)": told("tissue"),
        "Water T1 (ms; GM, WM, CSF)": told("water_t1_ms"),
        "Water T2 (ms; GM, WM, CSF)": told("water_t2_ms"),
        "Metabolite T1 (ms)": told("metabolite_t1_ms"),
        "Metabolite T2 (ms)": told("metabolite_t2_ms"),
        "Water scan": str(water),
        "Metabolite scan": str(data),
        "mmol/L": f"{visible_mm:.0f} * {1 / remaining:.3f} / {brain:g} * metabolite area / water "
        "area, with areas per proton: visible water, metabolite relaxation, and share of brain",
    }
    return _WATER_PROTONS * visible_mm / remaining / brain, constants
