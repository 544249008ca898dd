"""What is fitted: the spectrum that follows from one parameter vector, and its Jacobian.

With F the Fourier transform onto the fitted range, the data y at frequency nu are modelled as

    y(nu) exp(-i phi - 2 pi i nu tau) = F[s](nu) + sum_j w_j B_j(nu) + noise

    s(t) = g(t) sum_m a_m [b_m(t) exp(2 pi i df_m t - pi dL_m t) + sum_k v_k D_km(t)]
    g(t) = exp(2 pi i f t - pi L t - (pi G t)^2 / (4 ln 2)) d(t)

| Symbol | Meaning | Defined in |
|---|---|---|
| b_m | metabolites, macromolecules and moieties | `elements` |
| a_m | their amplitudes | `blocks.Amplitudes`, `blocks.Moieties` |
| df_m, dL_m | their own shifts and widths | `blocks.OwnShifts`, `blocks.OwnWidths` |
| v_k, D_km | unknown timings and pulses | `blocks.BasisVariations` |
| f | the common shift | `blocks.Shift` |
| L, G | the common Voigt line | `blocks.LorentzianWidth`, `blocks.GaussianWidth` |
| d | the line's departure from Voigt | `blocks.PhaseDistortion`, `Ripple`, `SideLines` |
| phi, tau | zero- and first-order phase | `blocks.Phase`, `blocks.FirstOrderPhase` |
| B_j, w_j | baseline, water, lipids and macromolecule variation | `background` |

The phases turn the data and not the model, so that each B_j is the same for all spectra. The model
is of the kind of Provencher, Magn Reson Med 1993;30:672.
"""

import copy
from typing import Self

import torch
from torch import Tensor, nn

from mrsbench.errors import InputError
from mrsbench.fitting import blocks
from mrsbench.fitting.background import MACROMOLECULE_VARIATION, TOWERING, background
from mrsbench.fitting.band import Band, as_complex, as_real
from mrsbench.fitting.elements import Elements
from mrsbench.fitting.priors import Priors
from mrsbench.fitting.shared import Shared
from mrsbench.physics.basis import Basis
from mrsbench.physics.macromolecules import LineTable
from mrsbench.physics.metabolites import MACROMOLECULES, TYPICAL_WIDTH_PPM, parts_of, typical_mm
from mrsbench.physics.signal import SignalParameters, synthesize, voigt


class SpectralModel(nn.Module):
    """The module's equation, for spectra on the grid of one basis.

    `x` is always parameter vectors [spectrum, parameter]: the background's w_j, and then the
    parameters of each of `blocks`. `spectrum` is complex data [spectrum, point] on the band.

    Attributes:
        metabolites: The names of the fitted metabolites.
        elements: Those, and the other elements that have an amplitude of their own.
        moieties: The names of the groups of parameters that weigh the remaining elements.
        typical_magnitude: The mean magnitude of a typical brain's spectrum over the band.
    """

    fids: Tensor  # b_m [element, time], on the acquisition's grid
    coarse: Tensor  # the same on the band's grid
    variations: Tensor | None  # D_km [variation, metabolite, time], on the acquisition's grid
    coarse_variations: Tensor | None
    background_fids: Tensor  # [parameter, time]
    background_rows: Tensor  # B_j [parameter, 2 * point]
    size_weights: Tensor  # [element]; see `size`
    owners: Tensor  # [parameter of the whole model, element]; see `owner_sizes`
    shared_root: Tensor | None  # [parameter of the whole model, k]; see `given`
    columns: Tensor  # where its parameters lie among those of the whole model; see `reduced`

    def __init__(
        self,
        basis: Basis,
        lines: LineTable,
        band: Band,
        spread: float,
        inserted: Tensor | None,
        free_h2: bool,
    ) -> None:
        """Build the model.

        Args:
            basis: The metabolites, and perhaps measured macromolecules.
            lines: The macromolecules of a typical brain.
            band: The fitted range.
            spread: The scale of an amplitude's prior, over its typical value.
            inserted: The FID [time] of a reference peak that the spectra hold beside the basis.
            free_h2: Whether myo-inositol's proton at 4.05 ppm may depart from its other five.
        """
        super().__init__()
        self.acquisition, self.band = basis.acquisition, band
        self.basis_linewidth_hz = basis.linewidth_hz
        macromolecules = lines.line_fids(self.acquisition).sum(0)
        elements = Elements.of(basis, macromolecules, band, inserted, free_h2)
        self.metabolites, self.elements = elements.metabolites, elements.names
        self.moieties = tuple(elements.moieties)
        count, mhz = len(self.elements), self.acquisition.frequency_mhz

        typical = typical_mm(self.elements)
        spectra = self._at_typical_width(elements.fids[:count])
        brain = (typical[:, None] * spectra)[: self.elements.index(MACROMOLECULES) + 1].sum(0).abs()
        self.typical_magnitude = float(brain.mean())
        self._background_priors, background_fids = background(
            self.acquisition, band, float(brain.max()), lines, MACROMOLECULES in basis.names
        )
        variations = basis.select(self.metabolites).variations
        # The solver needs the blocks with a bound last, and the amplitudes last of all.
        all_blocks: list[blocks.Block] = [
            blocks.OwnShifts(mhz, count),
            blocks.OwnWidths(mhz, count),
            blocks.PhaseDistortion(mhz),
            blocks.Ripple(mhz),
            blocks.SideLines(mhz),
            *([] if variations is None else [blocks.BasisVariations(mhz, len(variations))]),
            blocks.Phase(mhz),
            blocks.FirstOrderPhase(mhz),
            blocks.Shift(mhz),
            blocks.Moieties(mhz, elements.moieties),
            blocks.LorentzianWidth(mhz, basis.linewidth_hz),
            blocks.GaussianWidth(mhz),
            blocks.Amplitudes(mhz, self.elements, typical.tolist(), spread),
        ]
        norms = spectra.abs().square().sum(1).sqrt()
        norms[len(self.metabolites) :] = 0
        for name, tensor in {
            "fids": elements.fids,
            "variations": variations,
            "background_fids": background_fids,
            "size_weights": norms / (norms @ typical),
        }.items():
            self.register_buffer(name, tensor, persistent=False)
        self._spreads: dict[str, float] = {}
        self._arrange(band, all_blocks)
        self.register_buffer("owners", self._owners(elements), persistent=False)
        self.register_buffer("shared_root", None, persistent=False)

    def given(self, shared: Shared) -> Self:
        """The same model with the elements of `shared`, from which a spectrum departs less.

        `shared_root` times its transpose is the covariance of what was folded into those elements.
        """
        columns = self.priors.columns(name for name in shared.spreads if name in self.priors.slices)
        if (len(columns), len(self.elements)) != (len(shared.mean), len(shared.fids)):
            raise InputError("what was learnt is for a fit with other parameters; learn it again")
        model = copy.deepcopy(self)
        model.fids[: len(shared.fids)] = shared.fids
        model._spreads = shared.spreads
        model._arrange(self.band, self.blocks)
        root = torch.linalg.cholesky(shared.covariance).to(self.owners)
        model.shared_root = root.new_zeros(len(self.columns), len(root))
        model.shared_root[columns] = self.priors.sd[columns, None] * root
        return model.to(self.fids.device)

    def reduced(
        self, band: Band, without: tuple[type[blocks.Block], ...] = (), towering: bool = False
    ) -> Self:
        """The same model on another band, with some blocks and the `TOWERING` signals at zero."""
        model = copy.deepcopy(self)
        if not towering:
            model._background_priors = self._background_priors[: -len(TOWERING)]
            model.background_fids = self.background_fids[: self.priors.slices[TOWERING[0]].start]
        if blocks.BasisVariations in without:
            model.variations = None
        model._arrange(band, [block for block in self.blocks if not isinstance(block, without)])
        model.columns = torch.cat(
            [self.columns[self.priors.slices[n]] for n in model.priors.slices]
        )
        return model

    def part(self, x: Tensor, name: str) -> Tensor:
        """A view [spectrum, parameter] of the group of parameters with that name."""
        return x[:, self.priors.slices[name]]

    def amplitudes(self, x: Tensor) -> Tensor:
        """A view [spectrum, element] of the amplitudes of `elements`."""
        return x[:, -len(self.elements) :]

    def size(self, x: Tensor) -> Tensor:
        """[spectrum]: the metabolites' summed norms, as a multiple of a typical brain's."""
        return self.amplitudes(x) @ self.size_weights

    def owner_sizes(self, x: Tensor) -> Tensor:
        """[spectrum, parameter]: the size of what each is a part of, over a typical brain's.

        The moieties and the macromolecules' variation are such parts. All others have 1.
        """
        owners = self.owners[self.columns]
        return torch.where(owners.any(1), self.amplitudes(x) @ owners.T, 1)

    def significance(self, x: Tensor, covariance: Tensor) -> Tensor:
        """`size` in SDs, given the metabolites' `covariance` [spectrum, metabolite, metabolite]."""
        weights = self.size_weights[: len(self.metabolites)]
        return self.size(x) / (weights @ covariance @ weights).sqrt()

    def signal(self, x: Tensor, time_s: Tensor) -> SignalParameters:
        """The parameters of s(t), for `fids` or `coarse` on their `time_s` [time]."""
        zero = torch.zeros_like(x[:, 0])
        signal = SignalParameters(x[:, :0], zero, zero, zero, zero)
        for block, values in self._by_block(x):
            signal = block.apply(values, signal, time_s)
        return signal

    def turn(self, x: Tensor, frequency_hz: Tensor) -> Tensor:
        """exp(-i phi - 2 pi i nu tau) [spectrum, point], at the frequencies nu [point]."""
        delay_s = self.part(x, blocks.FirstOrderPhase.name)[:, 0]
        return voigt(frequency_hz, -delay_s, phase_rad=-self.part(x, blocks.Phase.name)[:, 0])

    def background(self, x: Tensor, name: str | None = None) -> Tensor:
        """The complex spectrum [spectrum, point] of the named group of B_j, or of all."""
        among = self.priors.slices[name] if name else slice(len(self.background_rows))
        return as_complex(x[:, among] @ self.background_rows[among])

    def residual(self, x: Tensor, spectrum: Tensor) -> Tensor:
        """The turned data less the model: complex [spectrum, point]."""
        band = self.band
        fid = synthesize(
            self.coarse, band.time_s, self.signal(x, band.time_s), self.coarse_variations
        )
        model = band.coarse_spectrum(fid) + self.background(x)
        return spectrum * self.turn(x, band.frequency_hz) - model

    def linearise(self, x: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        """The residual [spectrum, 2 * point] and the Jacobian [spectrum, parameter, 2 * point].

        Both are real. The Jacobian leaves out the background, whose rows are `background_rows`.
        """
        band = self.band
        signal = self.signal(x, band.time_s)
        at = blocks.Expansion(band, self.coarse, self.coarse_variations, signal, self.background(x))
        jacobian = spectrum.new_empty(len(x), sum(self._block_sizes), spectrum.shape[1])
        rows_by_block = jacobian.split(self._block_sizes, dim=1)
        for (block, values), rows in zip(self._by_block(x), rows_by_block, strict=True):
            torch.mul(*block.derivative(values, at), out=rows)
        residual = spectrum * self.turn(x, band.frequency_hz) - at.spectrum[:, 0]
        return as_real(residual), as_real(jacobian)

    def _arrange(self, band: Band, chosen: list[blocks.Block]) -> None:
        """Set all that depends on the band or on the blocks."""
        self.band, self.blocks = band, chosen
        block_priors = [block.priors() for block in chosen]
        self._block_sizes = [sum(prior.count for prior in own) for own in block_priors]
        groups = [*self._background_priors, *(p for own in block_priors for p in own)]
        self.priors = Priors([g.narrowed(self._spreads.get(g.name, 1.0)) for g in groups])
        for name, tensor in {
            "coarse": band.coarse(self.fids),
            "coarse_variations": None if self.variations is None else band.coarse(self.variations),
            "background_rows": as_real(band.spectrum(self.background_fids)).contiguous(),
            "columns": torch.arange(len(self.priors.sd)),
        }.items():
            self.register_buffer(name, tensor, persistent=False)

    def _owners(self, elements: Elements) -> Tensor:
        owners = torch.zeros(len(self.columns), len(self.elements))
        owners[self.priors.slices[MACROMOLECULE_VARIATION], len(self.metabolites)] = 1
        for group, names in elements.moieties.items():
            members = [
                [each in (name, *parts_of(name)) for each in self.elements] for name in names
            ]
            owners[self.priors.slices[group]] = torch.tensor(members) / typical_mm(names)[:, None]
        return owners

    def _by_block(self, x: Tensor) -> list[tuple[blocks.Block, Tensor]]:
        values = x[:, len(self.background_rows) :].split(self._block_sizes, dim=1)
        return list(zip(self.blocks, values, strict=True))

    def _at_typical_width(self, fids: Tensor) -> Tensor:
        """The spectra [element, point] of `fids` with the lines of a typical scan."""
        typical_hz = TYPICAL_WIDTH_PPM * self.acquisition.frequency_mhz
        extra_hz = max(typical_hz - self.basis_linewidth_hz, 0.0)
        return self.band.spectrum(fids * voigt(self.acquisition.time_s(), lorentz_hz=extra_hz))
