"""The conditions of an edited scan: which rows were edited, and whether they give GABA+."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from mrsbench.errors import InputError, option
from mrsbench.io.headers import SHORTEST_EDITING_MS
from mrsbench.io.scan import Scan
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.basis import Basis
from mrsbench.physics.editing import suits_gaba
from mrsbench.physics.tables import table
from mrsbench.preprocessing.chain import Preprocessor
from mrsbench.quantification.options import Options
from mrsbench.quantification.scan.geometry import same_voxel
from mrsbench.quantification.scan.record import Record

# MEGA has two conditions, and HERMES four.
_EDIT_CONDITIONS = (2, 4)
_SAME_IN_A_PAIR = {
    "frequency_mhz": "frequency",
    "bandwidth_hz": "bandwidth",
    "te_ms": "TE",
    "tr_ms": "TR",
    "gain": "receiver gain",
    "averages": "number of averages",
}
_HEADER_ROUNDING = 1e-4


@dataclass(frozen=True)
class EditedRows:
    """The rows that an editing pulse changed.

    Attributes:
        fids: [spectrum, transient, coil, time], or None unless the data show them to be one of two
            conditions, with NAA saturated.
        note: What the user is told if they are left out.
    """

    fids: Tensor | None
    note: str


def joined_conditions(off: Scan, on: Scan, on_path: Path, record: Record) -> Scan:
    """One scan of two conditions, from a file for each. The data decide later which is which."""
    differing = [
        name
        for field, name in _SAME_IN_A_PAIR.items()
        if not math.isclose(
            getattr(off.header, field) or 0,
            getattr(on.header, field) or 0,
            rel_tol=_HEADER_ROUNDING,
        )
    ]
    if off.fids.shape != on.fids.shape:
        differing.append("number of spectra, transients, coils or points")
    if (in_one_place := same_voxel(off.affine, on.affine)) is False:
        differing.append("voxel")
    if differing or off.axes.condition > 1:
        reason = f"they differ in their {', '.join(differing)}" if differing else "each has several"
        raise InputError(
            f"{on_path} is not the other condition of this scan, since {reason}; give "
            f"{option('edit_on')} the ON file of the same measurement"
        )
    note = "No voxel position shows that its files for ON and OFF are of one measurement."
    record.doubt("match_unsure", note, in_one_place is None)
    return replace(
        off,
        fids=torch.stack([off.fids, on.fids], dim=1).flatten(0, 1),
        header=replace(off.header, edited=True, edit_off=None),
        shape=(*off.shape[:3], 2),
        conditions=({"edit_off": True}, {"edit_off": None}),
    )


def split_conditions(
    scan: Scan, voxels: Tensor, preprocessor: Preprocessor, record: Record
) -> tuple[Scan, EditedRows | None]:
    """The scan without the rows in which its data or its header show an editing pulse, and those.

    Args:
        scan: Its edited rows may be transients, or conditions if the header tells of editing.
        voxels: Some that have a strong signal.
        preprocessor: For the scan's grid.
        record: Gets the flag `edited` for an editing sequence with no such rows.
    """
    axes, is_marked = scan.axes, bool(scan.header.edited)
    by_voxel = scan.fids.unflatten(0, (axes.voxel, axes.condition))
    on = torch.zeros(axes.condition, axes.transient, dtype=torch.bool)
    # Conditions that also differ in their timing must not be joined.
    alike = len({replace(own, edited=None, edit_off=None) for own in scan.headers()}) == 1
    may_be_edited = alike and axes.condition in _EDIT_CONDITIONS
    if is_marked and may_be_edited:
        on = preprocessor.edited(by_voxel[voxels].flatten(1, 2), is_marked).view_as(on)
        is_pair = bool(on.any()) and axes.condition == 2
        labelled_off = torch.tensor([bool(header.edit_off) for header in scan.headers()])
        if not on.any() and labelled_off.any():
            on[:] = ~labelled_off[:, None]
        if on.any() and (on == on[:, :1]).all():
            off = scan.conditions[int(on[:, 0].byte().argmin())] if scan.conditions else {}
            fids, edited = (by_voxel[:, rows].flatten(1, 2) for rows in (~on[:, 0], on[:, 0]))
            header = replace(scan.header, **off)
            scan = replace(scan, fids=fids, header=header, shape=scan.shape[:3], conditions=())
            return _split(scan, on, edited if is_pair else None)
    if axes.transient > 1:
        # A few conditions are enough, since the pattern of the transients is that of them all.
        on[:] = preprocessor.edited(by_voxel[voxels, :4].flatten(0, 1), is_marked)
        if on.any():
            return _split(replace(scan, fids=scan.fids[:, ~on[0]]), on, scan.fids[:, on[0]])
    note = "Its header tells of spectral editing, and no edited rows could be told from the others."
    if scan.header.edit_off:
        note = "Its header marks it as the part of an edited scan that was not edited."
    elif may_be_edited and not is_marked and (scan.header.te_ms or 0) >= SHORTEST_EDITING_MS:
        # They may as well be spectra of a tumour and of healthy brain, so none is left out.
        note = "Some of its spectra lack NAA as after an editing pulse. All were quantified."
        is_marked = bool(preprocessor.edited(by_voxel[voxels].flatten(1, 2), True).any())
    record.doubt("edited", note, is_marked)
    return scan, None


def of_two_files(off: Scan, edited: EditedRows | None) -> tuple[Scan, EditedRows | None]:
    """What `split_conditions` gave, for a scan that `joined_conditions` made."""
    if off.axes.condition > 1:
        raise InputError(f"its transients are ON and OFF in turn; drop {option('edit_on')}")
    if edited is None or edited.fids is not None:
        return off, edited
    # Only the order of the files says that this one is OFF, so its NAA is still checked.
    off = replace(off, header=replace(off.header, edit_off=None))
    return off, replace(edited, note="Its ON file was left out.")


def in_pairs(off: Scan, edited: EditedRows) -> tuple[Scan, Tensor]:
    """The scan and its ON rows, both without a last transient that lacks its partner."""
    assert edited.fids is not None
    pairs = min(edited.fids.shape[1], off.axes.transient)
    return replace(off, fids=off.fids[:, :pairs]), edited.fids[:, :pairs]


def why_no_gaba(
    off: Scan, edited: EditedRows, stated: Acquisition, basis: Basis, options: Options
) -> str | None:
    """Why the `edited` rows of a scan cannot give GABA+, as a clause, or None if they can."""
    on, span = edited.fids, options.range_ppm or (-math.inf, math.inf)
    low_ppm, high_ppm = table("editing.yaml")["fit"]["under_gaba"]["area_ppm"]
    in_gap = any(low < high_ppm and high > low_ppm for low, high in options.gap_ppm)
    # A scan that was stopped early may lack the last row of a pair.
    if on is None or abs(on.shape[1] - off.axes.transient) > 1:
        return "the data do not show two conditions of which one has lost its NAA"
    reasons = {
        "its header tells of another target or scheme": off.header.edits_other,
        "it is not PRESS at 3 T with a TE of about 68 ms": not suits_gaba(stated),
        "it has several voxels": off.axes.voxel > 1,
        f"{option('basis')} needs {option('basis_on')}": options.basis and not options.basis_on,
        "3 ppm is not fitted": in_gap or span[0] > low_ppm or span[1] < high_ppm,
        "GABA is not fitted": "GABA" not in basis.names,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def record_left_out(record: Record, edited: EditedRows, reason: str) -> None:
    """Enter that only the rows which were not edited are quantified, and the `reason`."""
    record.doubt("edited", f"{edited.note} They give no GABA+, as {reason}.")


def _split(off: Scan, on: Tensor, fids: Tensor | None) -> tuple[Scan, EditedRows]:
    note = f"Of its {on.numel()} rows, {int(on.sum())} were edited, and were left out."
    off = replace(off, header=replace(off.header, edited=True, edit_off=True))
    return off, EditedRows(fids, note)
