"""Undoing what a scanner or another program did to the time axis of a scan."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from mrsbench.io.scan import Header, Repairs, Scan
from mrsbench.physics.acquisition import Acquisition
from mrsbench.preprocessing.apodisation import find_window
from mrsbench.preprocessing.echo_top import filter_delay, points_before_echo

# So many FIDs speak for a scan, which keeps a volume as quick as a single voxel.
_EXAMINED_FIDS = 32
_CANDIDATE_FIDS = 1024
_FEWEST_POINTS = 64
_FEWEST_ZEROS = 8
# Zeros that went through an FFT in single precision are up to this share of the largest sample.
# Measured points stand this many times higher just before them, which a decay to nothing does not.
_ROUNDING = 1e-6
_EDGE = 10
# A receiver's filter spoils the first points.
_SETTLED_POINT = 2


def repair_sampling(
    scan: Scan, overrides: Header | None = None, like: Repairs | None = None
) -> Scan:
    """The scan as it would be if it began at the top of the echo and had not been processed.

    Appended zeros, a filter's delay and the points before the echo are dropped, and apodisation
    is undone. The number of points can change, so this comes before the basis is made.

    Args:
        scan: As it was read. Its own water is repaired too.
        overrides: The user's flags, which replace the header's frequency, bandwidth and sequence.
        like: If `scan` is water, the repairs of its metabolite scan. A single line does not show
            the top of its echo, and its window does not matter.

    Returns:
        The scan, with its `repairs`, and with a sentence on each among its `notes`.
    """
    if scan.repairs is not None:
        return scan
    rows = _strongest(scan.fids)
    if not len(rows) or rows.shape[1] < _FEWEST_POINTS:
        return replace(scan, repairs=Repairs())
    stop = _measured_points(scan.fids, rows)
    filled = rows.shape[1] - stop
    delay = filter_delay(rows[:, :stop])
    rows = rows[:, delay:stop]
    apodised, window = (False, None) if like else find_window(rows)
    if window is not None:
        rows = rows[:, : len(window)] / window

    early, early_ms = 0, 0.0
    if grid := _grid(scan.header, overrides or Header(), rows.shape[1]):
        early = _like_scan(rows, grid, like) if like else points_before_echo(rows, grid)
        early_ms = 1000 * early * grid.dwell_s
    fids = scan.fids[..., delay + early : delay + rows.shape[1]]
    repairs = Repairs(delay, early_ms, filled, apodised)
    return replace(
        scan,
        fids=fids if window is None else fids / window[early:],
        notes=(*scan.notes, *_notes(repairs, is_undone=window is not None)),
        water=scan.water and repair_sampling(scan.water, overrides, repairs),
        repairs=repairs,
    )


def _strongest(fids: Tensor) -> Tensor:
    """Some strong, finite FIDs [row, time] of a scan, with a largest sample of 1."""
    rows = fids.flatten(0, 2)
    # An odd stride, so as not to keep to one coil, one step of a cycle or one edge of a grid.
    rows = rows[:: len(rows) // _CANDIDATE_FIDS | 1]
    strength = rows[:, : max(rows.shape[1] // 4, 1)].abs().mean(1)
    usable = rows.isfinite().all(1) & (strength > 0)
    order = strength.where(usable, 0).argsort(descending=True)[: int(usable.sum())]
    # The very strongest may be water or bursts of noise, and the weaker half of a grid is air.
    rows = rows[order[len(order) // 4 :][:_EXAMINED_FIDS]]
    return rows / rows.abs().max() if len(rows) else rows


def _measured_points(fids: Tensor, rows: Tensor) -> int:
    """The number of points before any appended zeros. `rows` are from `_strongest(fids)`."""
    size = rows.abs().amax(0)
    points = int(size.nonzero()[-1]) + 1
    rounded = int((size > _ROUNDING).nonzero()[-1]) + 1
    if size[:rounded][-_FEWEST_ZEROS:].median() > _EDGE * _ROUNDING:
        points = rounded
    elif fids[..., points:].nan_to_num(0).any():
        return len(size)
    return points if _FEWEST_POINTS <= points <= len(size) - _FEWEST_ZEROS else len(size)


def _grid(header: Header, overrides: Header, points: int) -> Acquisition | None:
    """None if there is no echo, or if the grid is not stated, which is reported later."""
    frequency_mhz = overrides.frequency_mhz or header.frequency_mhz
    bandwidth_hz = overrides.bandwidth_hz or header.bandwidth_hz
    if not (frequency_mhz and bandwidth_hz) or (overrides.sequence or header.sequence) == "fid":
        return None
    return Acquisition(frequency_mhz, bandwidth_hz, points)


def _like_scan(water: Tensor, grid: Acquisition, like: Repairs) -> int:
    """The metabolite scan's points before the echo, if `water` [row, time] rises until then too."""
    early = round(like.early_ms / 1000 * grid.bandwidth_hz)
    size = water.abs().mean(0)
    return (
        early if early < len(size) // 2 and size[early] >= size[min(_SETTLED_POINT, early)] else 0
    )


def _notes(repairs: Repairs, is_undone: bool) -> Iterator[str]:
    if repairs.filled_points:
        yield f"The {repairs.filled_points} zeros at the end of the FID were dropped."
    if repairs.delay_points:
        yield f"The first {repairs.delay_points} points are a filter's delay, and were dropped."
    if repairs.early_ms:
        yield f"The {repairs.early_ms:.2g} ms before the top of the echo were dropped."
    if repairs.apodised:
        yield f"The FID had been apodised, which {'was' if is_undone else 'could not be'} undone."
