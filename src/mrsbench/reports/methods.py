"""`methods.md`: a paragraph for a paper, and the study's MRSinMRS table.

It is made of the results' checklists, which hold no free text of a header, and names no scan.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from mrsbench.io.files import write_text
from mrsbench.quantification.quality import FLAGS
from mrsbench.quantification.result import Failure, Result
from mrsbench.quantification.study.selection import Selection

METHODS_FILE = "methods.md"
_UNKNOWN = "not stated"
_TISSUE, _WATER_CONTENT = "Tissue fractions (GM, WM, CSF)", "Water content (GM, WM, CSF)"
_MAIN = ("tNAA", "tCr", "tCho", "mI", "Glx", "GABA+")
# More values than this are given as their range, or their number.
_MOST_VALUES = 4
_LONGEST_REPEATED = 40
_SEQUENCES = {"slaser": "semi-LASER", "fid": "an FID sequence"}
_REFERENCES = {
    "Near": "Near J, Edden R, Evans CJ, et al. Frequency and phase drift correction of magnetic "
    "resonance spectroscopy data by spectral registration in the time domain. Magn Reson Med "
    "2015;73:44-50.",
    "Klose": "Klose U. In vivo proton spectroscopy in presence of eddy currents. Magn Reson Med "
    "1990;14:26-30.",
    "Barkhuijsen": "Barkhuijsen H, de Beer R, van Ormondt D. Improved algorithm for noniterative "
    "time-domain model fitting to exponentially damped magnetic resonance signals. J Magn Reson "
    "1987;73:553-557.",
    "Govindaraju": "Govindaraju V, Young K, Maudsley AA. Proton NMR chemical shifts and coupling "
    "constants for brain metabolites. NMR Biomed 2000;13:129-153.",
    "MacKay": "MacKay DJC. Bayesian interpolation. Neural Comput 1992;4:415-447.",
    "Gasparovic": "Gasparovic C, Song T, Devier D, et al. Use of tissue water as a concentration "
    "reference for proton spectroscopic imaging. Magn Reson Med 2006;55:1219-1226.",
    "Lin": "Lin A, Andronesi O, Bogner W, et al. Minimum Reporting Standards for in vivo Magnetic "
    "Resonance Spectroscopy (MRSinMRS): experts' consensus recommendations. NMR Biomed "
    "2021;34:e4484.",
}
# The words of the checklist's processing steps that have a source, and the step for a paper.
_STEPS = {
    "editing sequence": "The sequence had editing pulses. Transients that were known to be edited "
    "were left out, and do not count as averages.",
    "coils combined": "Coil channels were combined by noise-whitened singular value decomposition.",
    "transients aligned": "Transients were aligned by spectral registration [Near], those unlike "
    "the others were dropped, and the rest averaged.",
    "by the water scan": "Eddy currents were corrected with the water scan [Klose].",
    "corrected before": "Eddy currents had been corrected beforehand.",
    "residual water": "Residual water was removed by HSVD [Barkhuijsen] where it exceeded the "
    "metabolites.",
    "spurious echoes": "Spurious echoes were fitted and subtracted where they were found.",
    "ON and OFF": "The two conditions of MEGA-PRESS editing were fitted at once, by a method that "
    "has been tested on simulated spectra only. GABA is reported with its co-edited "
    "macromolecules, as GABA+.",
}
# The table's sections, with the items of a checklist that each takes. The last takes all others.
_SECTIONS = {
    "1. Hardware": ("Field strength", "Manufacturer", "Scanner"),
    "2. Acquisition": (
        *("Sequence", "Voxel size", "Matrix", "TR", "TE", "TM", "Flip angle", "Averages"),
        *("Stored transients, coils", "Sampling"),
    ),
    "3. Analysis": (),
}
_ONLY_THE_AUTHORS_KNOW = {
    "1. Hardware": ("RF coils",),
    "2. Acquisition": ("Voxel location", "Water suppression", "Shimming", "Motion correction"),
}


def write_methods(path: Path, outcomes: Sequence[Result | Failure], selection: Selection) -> None:
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    sentences = [*_acquisition(results), *_analysis(results), *_quality(outcomes, selection)]
    text = " ".join([*sentences, "The table follows the MRSinMRS standard [Lin]."])
    cited = list(dict.fromkeys(re.findall(rf"(?<!\\)\[({'|'.join(_REFERENCES)})\]", text)))
    for place, name in enumerate(cited, start=1):
        text = text.replace(f"[{name}]", f"[{place}]")
    lines = [
        "# Methods\n",
        f"{text}\n",
        "## MRSinMRS\n",
        'The files do not hold the items that say "to be added" or "not stated". Check those that '
        'say "assumed" or "unconfirmed" against your protocol.\n',
        *_table(results, selection),
        "\n## References\n",
        *(f"{place}. {_REFERENCES[name]}" for place, name in enumerate(cited, start=1)),
    ]
    write_text(path, "\n".join(lines) + "\n")


def _acquisition(results: Sequence[Result]) -> Iterator[str]:
    sequences = _items(results, "Sequence")
    details = [
        f"{label}{_told(values, counted=False)}{unit}"
        for key, label, unit in (
            ("TE", "TE ", ""),
            ("TR", "TR ", ""),
            ("Averages", "", " averages"),
            ("Voxel size", "voxel ", ""),
        )
        if (values := [each for each in _items(results, key) if each != _UNKNOWN])
    ]
    vendors = [each for each in _items(results, "Manufacturer") if each != _UNKNOWN]
    scanners = f" on {_listed(vendors)} hardware" if vendors else ""
    count = f"{len(results)} scans were" if len(results) > 1 else "The scan was"
    field = _told(_items(results, "Field strength"), counted=False)
    yield f"{count} acquired at {field}{scanners} with {_listed(sequences)} ({'; '.join(details)})."
    if volumes := [result for result in results if result.is_volume]:
        matrix = _told(_items(volumes, "Matrix"), counted=False)
        yield f"Spectroscopic imaging had {matrix} voxels, whose quality is given as its median."


def _analysis(results: Sequence[Result]) -> Iterator[str]:
    def told(key: str) -> str:
        return _listed(_items(results, key))

    yield f"The data were analysed with {told('Software')}."
    for words, sentence in _STEPS.items():
        count = sum(words in steps for steps in _items(results, "Processing"))
        if count:
            yield f"{sentence[:-1]}{_among(count, results)}."
    bases = _items(results, "Basis")
    simulated = all(basis.startswith("simulated") for basis in bases)
    basis = f"the basis {told('Basis')}"
    if simulated:
        pulses = "ideal" if all("ideal" in each for each in bases) else "shaped"
        basis = (
            f"a basis that was simulated for each protocol with {pulses} pulses, from published "
            "spin systems [Govindaraju]"
        )
    if _are_fitted(results):
        yield (
            f"Spectra were fitted from {told('Fitted range')} by linear-combination modelling, "
            f"with {basis}. The model also held macromolecules, lipids and a baseline whose "
            "stiffness was set by its Bayesian evidence [MacKay]. Uncertainties are Cramér-Rao "
            "bounds, which include the uncertainty of these parts."
        )
        if started := sum(method.startswith("hybrid") for method in _items(results, "Method")):
            yield (
                "A neural network that was trained on simulated spectra gave the fit its starting "
                f"values{_among(started, results)}."
            )
        if shared := sum(way != "no" for way in _items(results, "Fitted together")):
            yield (
                "The shape of the macromolecules, the pulse timings and the line positions, but no "
                "concentrations, were shared between the spectra of one acquisition in a "
                f"hierarchical model{_among(shared, results)}."
            )
    else:
        yield (
            f"Metabolites were estimated by a neural network ({told('Method')}) that was trained "
            "on simulated spectra, on which its intervals were calibrated too."
        )
    is_corrected = results[0].corrected_ratios is not None
    also = ", with and without a correction for each metabolite's relaxation" * is_corrected
    yield f"Results are given as ratios to total creatine (tCr){also}."
    if scaled := [result for result in results if result.constants]:
        among = _among(len(scaled), results)
        yield f"Concentrations were scaled to unsuppressed water{_corrections(scaled)}{among}."


def _among(count: int, results: Sequence[Result]) -> str:
    return f" ({count} of {len(results)} scans)" * (count < len(results))


def _are_fitted(results: Sequence[Result]) -> bool:
    return all(method.startswith(("fit", "hybrid")) for method in _items(results, "Method"))


def _corrections(scaled: Sequence[Result]) -> str:
    """What went into the water scaling. A phantom has no tissue, and only the times given."""
    if any(result.sources.get(_WATER_CONTENT) == "given" for result in scaled):
        return ", with the constants in the table"
    given = [each.constants[_TISSUE] for each in scaled if each.sources.get(_TISSUE) == "given"]
    if len(given) < len(scaled):
        tissue = "partly assumed" if given else "assumed"
    else:
        tissue = "one set of" if len(set(given)) == 1 < len(given) else "each scan's own"
    return (
        f" [Gasparovic], with {tissue} tissue fractions and a correction for the relaxation of "
        "water and of each metabolite"
    )


def _quality(outcomes: Sequence[Result | Failure], selection: Selection) -> Iterator[str]:
    results = [outcome for outcome in outcomes if isinstance(outcome, Result)]
    kept = [result for result in results if not selection.why_excluded(result)]
    if failed := len(outcomes) - len(results):
        yield f"Files that could not be quantified: {failed}."
    if criteria := _criteria(selection):
        left_out = len(results) - len(kept)
        yield f"Scans were left out for {criteria} ({left_out} of {len(results)})."
    figures = dict(_figures(kept, "SD"))
    if figures.get("SNR"):
        spread = " (mean ± SD)" * (len(kept) > 1)
        yield (
            f"The SNR, as the highest fitted metabolite peak over the SD of the noise, was "
            f"{figures['SNR']}, and the full width at half maximum of a fitted singlet was "
            f"{figures['Linewidth']}{spread}."
        )


def _criteria(selection: Selection) -> str:
    criteria = selection.criteria
    flags = [name for name in criteria.exclude if name in FLAGS]
    told = {
        f"an SNR under {criteria.min_snr or 0:g}": criteria.min_snr,
        f"a linewidth over {criteria.max_linewidth_hz or 0:g} Hz": criteria.max_linewidth_hz,
        f"the quality flags {', '.join(flags)}": flags,
        "other reasons": selection.listed,
    }
    return _listed(text for text, given in told.items() if given)


def _figures(results: Sequence[Result], uncertainty: str) -> Iterator[tuple[str, str]]:
    """The mean and SD over the scans, each of which counts by its median."""

    def told(values: Iterable[Tensor | None], digits: int, unit: str = "") -> str:
        known = np.array([float(each.nanmedian()) for each in values if each is not None])
        known = known[np.isfinite(known)]
        sd = f" ± {known.std(ddof=1):.{digits}f}" if len(known) > 1 else ""
        return f"{known.mean():.{digits}f}{sd}{unit}" if len(known) else ""

    yield "SNR", told((each.quality.snr for each in results), 0)
    yield "Linewidth", told((each.quality.linewidth_hz for each in results), 1, " Hz")
    yield (
        "Water's linewidth",
        told((each.figures.get("water_linewidth_hz") for each in results), 1, " Hz"),
    )
    for name in _MAIN:
        sds = (each.sd_percent[:, each.names.index(name)] for each in results if name in each.names)
        yield f"{uncertainty} of {name}", told(sds, 1, "%")


def _table(results: Sequence[Result], selection: Selection) -> Iterator[str]:
    """A column for each group, unless there are many."""
    groups: dict[str, list[Result]] = {}
    for result in results:
        groups.setdefault(selection.group_of(result), []).append(result)
    groups = dict(sorted(groups.items())) if len(groups) <= 6 else {"all": list(results)}

    def row(*cells: str) -> str:
        return f"| {' | '.join(cells)} |"

    yield row("Item", *(f"{_escaped(name)} (n = {len(own)})" for name, own in groups.items()))
    yield row(*["---"] * (len(groups) + 1))
    keys = list(
        dict.fromkeys(key for each in results for key in {**each.methods, **each.constants})
    )
    placed = {key for own in _SECTIONS.values() for key in own}
    for section, own in _SECTIONS.items():
        yield row(f"**{section}**", *[""] * len(groups))
        for key in [k for k in own if k in keys] if own else [k for k in keys if k not in placed]:
            first, *others = (_told(_items(members, key)) for members in groups.values())
            is_long = len(first) > _LONGEST_REPEATED
            yield row(key, first, *("the same" if is_long and o == first else o for o in others))
        if not own and any(result.relaxation_ms for result in results):
            times = (_told([*filter(None, map(_times, members))]) for members in groups.values())
            yield row("Metabolites' T1, T2 in ms", *times)
        for key in _ONLY_THE_AUTHORS_KNOW.get(section, ()):
            yield row(key, *["to be added"] * len(groups))
    yield row("**4. Data quality**", *[""] * len(groups))
    kept = [[r for r in members if not selection.why_excluded(r)] for members in groups.values()]
    uncertainty = "Cramér-Rao bound" if _are_fitted(results) else "Estimated SD"
    figures = [dict(_figures(members, uncertainty)) for members in kept]
    for key in (key for key in figures[0] if any(own[key] for own in figures)):
        yield row(key, *(own[key] for own in figures))
    yield row("Criteria for exclusion", *[_criteria(selection) or "none"] * len(groups))
    yield row(
        "Left out", *(str(len(a) - len(b)) for a, b in zip(groups.values(), kept, strict=True))
    )


def _times(result: Result) -> str:
    """Those that were corrected for. The scan's own page has them for all metabolites."""
    main = ((name, *result.relaxation_ms[name]) for name in _MAIN if name in result.relaxation_ms)
    return " / ".join(f"{name} {t1_ms:.0f}, {t2_ms:.0f}" for name, t1_ms, t2_ms in main)


def _items(results: Sequence[Result], key: str) -> list[str]:
    """Each scan's text for an item, without what differs from day to day or names a scan."""

    def item(result: Result) -> str:
        text = {**result.methods, **result.constants}.get(key, "")
        text = _escaped(re.sub(r" \([\d.]+ MHz\)$|(?<=^measured), from .*", "", text))
        text = _SEQUENCES.get(text, text.upper()) if key == "Sequence" else text
        is_assumed = key in ("Sequence", "Flip angle") and result.sources.get(key) == "default"
        return text + " (assumed)" * is_assumed

    return list(filter(None, map(item, results)))


def _told(values: Sequence[str], counted: bool = True) -> str:
    """The distinct values, with how many scans have each. Many are cut to the commonest."""
    counts = Counter(values).most_common()
    texts = [f"{text} ({count})" if counted and len(counts) > 1 else text for text, count in counts]
    if len(texts) > _MOST_VALUES:
        return f"{len(texts)} values, such as {texts[0]}"
    return "; ".join(texts) if counted else _listed(sorted(texts), "or")


def _listed(words: Iterable[str], joint: str = "and") -> str:
    *others, last = list(dict.fromkeys(words)) or [""]
    return f"{', '.join(others)} {joint} {last}" if others else last


def _escaped(text: str) -> str:
    """A user's words, such as a group's name, stay text in Markdown."""
    return re.sub(r"([\\`*\[\]<>|&#])|(?<![^\W_])(_)", r"\\\g<0>", " ".join(text.split()))
