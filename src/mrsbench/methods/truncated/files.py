"""Restoring the truncated FIDs of a file, for other fitters to read."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from mrsbench.errors import InputError
from mrsbench.estimators.saved import load_model
from mrsbench.io.lcmodel.raw import write_raw
from mrsbench.io.scan import Header, acquisition_of
from mrsbench.io.scans import read_scan
from mrsbench.io.scans.nifti import write_nifti_mrs
from mrsbench.methods.truncated.estimator import FidUnet
from mrsbench.methods.truncated.restorer import OPENING
from mrsbench.physics.acquisition import Acquisition
from mrsbench.simulation.truncation import kept_points

# Between two sampling rates this close, no metabolite moves by more than 0.02 ppm.
_SAME_BANDWIDTH = 0.005
_WATER_PPM = 0.3
# How well a FID's opening follows itself one point later: 1 for a single line, 0 for noise.
_WATER_COHERENCE = 0.9
# Times the worst mismatch of the training sample.
_UNUSUAL = 2.0


def is_raw(out: Path) -> bool:
    """Whether the name of `out` asks for LCModel RAW. Any name but that or NIfTI's is refused."""
    if not out.name.lower().endswith((".raw", ".nii", ".nii.gz")):
        raise InputError(f"{out.name} must end in .nii.gz or .nii for NIfTI-MRS, or in .RAW")
    return out.suffix.lower() == ".raw"


def load_restoring_model(path: Path) -> FidUnet:
    model = load_model(path)
    if not isinstance(model, FidUnet):
        raise InputError(
            f"{path} holds the model {model.kind}, which does not restore FIDs; train one with "
            "mrsbench train model=fid_unet data=rat94t_truncated"
        )
    return model


class Restoration:
    """A scan that `model` can restore. `notes` tell what was assumed or done.

    `acquisition` is that of the result. With `keep`, only that many points of the scan are used.
    """

    def __init__(self, path: Path, model: FidUnet, header: Header, keep: int | None = None) -> None:
        self.scan, self.model = read_scan(path), model
        measured, assumed = acquisition_of(self.scan, header, need_te=False)
        self.notes = [*self.scan.notes, *assumed]
        if keep is not None and keep > measured.points:
            raise InputError(f"--kept-points is {keep}, but {path} has {measured.points} points")
        self._fids = self._averaged(path, self.scan.fids[..., :keep])
        # An empty voxel has nothing to restore, and stays empty.
        kept = torch.cat([kept_points(chunk) for chunk in self._fids.split(model.chunk_size)])
        self._kept = kept[kept > 0]
        trained = model.task.acquisition
        self.truncated = bool(self._kept.min() < trained.points)
        points = max(trained.points, int(kept.max())) if self.truncated else self._fids.shape[1]
        self.acquisition = replace(measured, points=points)
        _refuse_water(path, self._fids, measured)
        self._check_sampling(trained)
        if self.truncated:
            self._note_differences(trained)

    def span(self) -> str:
        """How many FIDs there are, and of what lengths, in words."""
        count, (least, most) = len(self._kept), self._kept.aminmax()
        lengths = f"{least}" if least == most else f"{least} to {most}"
        return f"{count} FID{'s' * (count > 1)} of {lengths} points"

    def chunks(self) -> Iterator[Tensor]:
        """The restored FIDs [spectrum, time], on the CPU."""
        for chunk in self._fids.split(self.model.chunk_size):
            yield self._restored(chunk) if self.truncated else chunk

    def write(self, out: Path) -> None:
        count, scan = len(self._fids), self.scan
        if not is_raw(out):
            write_nifti_mrs(out, self.chunks(), count, self.acquisition, scan.shape, scan.affine)
        elif count == 1:
            write_raw(out, next(self.chunks())[0], self.acquisition)
        else:
            raise InputError(f"a RAW file takes one FID, not {count}; end --out in .nii.gz")

    @torch.no_grad()
    def _restored(self, fid: Tensor) -> Tensor:
        filled = torch.nn.functional.pad(fid, (0, self.acquisition.points - fid.shape[1]))
        known = filled[:, : self.model.task.acquisition.points]
        known.copy_(self.model.restorer(known.to(self.model.device)))
        return filled

    def _averaged(self, path: Path, fids: Tensor) -> Tensor:
        """Restoration is not linear, so transients are averaged before it and not after."""
        _, averages, coils, _ = fids.shape
        if coils > 1:
            raise InputError(
                f"{path} has {coils} coil channels, whose noise cannot be told from a truncated "
                "FID; combine them first"
            )
        fids = fids[:, :, 0]
        finite = fids.isfinite().all(-1, keepdim=True)
        if not finite.all():
            fids = torch.where(finite, fids, 0)
            self.notes.append(f"{int((~finite).sum())} FIDs hold NaN or infinity, and count as 0.")
        if not fids.any():
            raise InputError(f"every FID in {path} is zero or holds NaN; export it again")
        if averages == 1:
            return fids[:, 0]
        self.notes.append(f"{averages} transients were averaged, without alignment.")
        return fids.sum(1) / fids.any(-1).sum(1, keepdim=True).clamp(min=1)

    def _check_sampling(self, trained: Acquisition) -> None:
        ours, shortest = self.acquisition, int(self.model.restorer.lengths[0])
        scaled_hz = ours.bandwidth_hz / ours.frequency_mhz * trained.frequency_mhz
        if not trained.same_field(ours) or not math.isclose(
            scaled_hz, trained.bandwidth_hz, rel_tol=_SAME_BANDWIDTH
        ):
            raise InputError(
                f"the model was trained for {trained.bandwidth_hz:g} Hz at "
                f"{trained.frequency_mhz:g} MHz, and the scan has {ours.bandwidth_hz:g} Hz at "
                f"{ours.frequency_mhz:g} MHz; train one on data of that field, with "
                f"data.protocol.acquisition.bandwidth_hz={ours.bandwidth_hz:g} "
                f"data.protocol.acquisition.frequency_mhz={ours.frequency_mhz:g}"
            )
        if self._kept.min() < shortest:
            raise InputError(
                f"a FID has only {int(self._kept.min())} points, and the model was trained for "
                f"{shortest} or more; train one with shorter data.protocol.kept_points"
            )

    def _note_differences(self, trained: Acquisition) -> None:
        ours, restorer = self.acquisition, self.model.restorer
        if not trained.same_sequence(replace(ours, te_ms=ours.te_ms or trained.te_ms)):
            self.notes.append(
                f"The model was trained for {trained.sequence} at TE {trained.te_ms:g} ms, and "
                "draws the multiplets of that sequence."
            )
        lengths = restorer.lengths.tolist()
        if set(self._kept.clamp(max=trained.points).tolist()) - set(lengths):
            self.notes.append(
                f"The net reads {', '.join(map(str, lengths))} points. Those beyond the longest "
                "that a FID allows are passed on as measured."
            )
        openings = self._fids[:, :OPENING].to(self.model.device)
        mismatch = restorer.mismatch(openings[openings.any(1)])
        if unusual := int((mismatch > _UNUSUAL * restorer.training_mismatch).sum()):
            self.notes.append(
                f"{unusual} of {len(openings)} FIDs start unlike those of training, so do not "
                "trust their restoration. Look for water, lipids, mere noise, a frequency offset "
                "or a mirrored spectrum."
            )


def _refuse_water(path: Path, fids: Tensor, acquisition: Acquisition) -> None:
    """Too few points resolve no peak, but the phase step from one to the next gives the centre."""
    opening = fids[:, :OPENING].to(torch.complex128)
    later, earlier = opening[:, 1:], opening[:, :-1]
    step = (later * earlier.conj()).sum() / (later.norm() * earlier.norm())
    offset_ppm = step.angle() / (2 * math.pi) * acquisition.bandwidth_hz / acquisition.frequency_mhz
    if step.abs() > _WATER_COHERENCE and offset_ppm.abs() < _WATER_PPM:
        raise InputError(
            f"{path} holds mostly water; give a metabolite scan whose residual water is removed"
        )
