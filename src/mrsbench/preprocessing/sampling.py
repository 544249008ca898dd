"""Undoing what a scanner or another program did to the time axis of a scan."""

from dataclasses import replace

from mrsbench.io.scan import Header, Repairs, Scan


def repair_sampling(scan: Scan, overrides: Header | None = None) -> Scan:
    """The scan without the zeros that were appended to its FIDs, and with a note of that.

    The number of points can change, so this comes before the basis is made.
    """
    water = scan.water and repair_sampling(scan.water, overrides)
    measured = scan.fids.flatten(0, 2).any(0).nonzero()
    points = int(measured[-1]) + 1 if len(measured) else scan.fids.shape[-1]
    filled = scan.fids.shape[-1] - points
    notes = (f"The {filled} zeros that had been appended were dropped.",) if filled else ()
    return replace(
        scan,
        fids=scan.fids[..., :points],
        notes=scan.notes + notes,
        water=water,
        repairs=Repairs(filled_points=filled),
    )
