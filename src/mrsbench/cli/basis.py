"""`mrsbench basis`."""

import argparse
from pathlib import Path


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="mrsbench basis", description="Simulate a basis as an LCModel file."
    )
    parser.add_argument("--out", type=Path, required=True, metavar="FILE.BASIS")
    parser.add_argument("--frequency-mhz", type=float, required=True)
    parser.add_argument("--sequence", default="press", help="press, steam, special, slaser or fid")
    parser.add_argument("--te-ms", type=float, help="echo time, or for fid the acquisition delay")
    parser.add_argument(
        "--te1-ms", type=float, help="first echo time of PRESS (default: 11 if ideal)"
    )
    parser.add_argument("--tm-ms", type=float, help="mixing time of STEAM (default: 10)")
    parser.add_argument(
        "--pulses",
        default="ideal",
        metavar="NAME|FILE",
        help="ideal (default), generic, siemens, philips, ge, preclinical, or a "
        "waveform or YAML file",
    )
    parser.add_argument("--bandwidth-hz", type=float, default=4000, help="default: %(default)s")
    parser.add_argument("--points", type=int, default=4096, help="default: %(default)s")
    parser.add_argument("--linewidth-hz", type=float, default=2, help="default: %(default)s")
    parser.add_argument("--metabolites", nargs="+", help="default: those that quantify fits")
    flags = parser.parse_args(arguments)

    from mrsbench.errors import InputError
    from mrsbench.io.bases import write_basis
    from mrsbench.io.files import require_new
    from mrsbench.io.pulse_files import read_pulses
    from mrsbench.physics.acquisition import Acquisition
    from mrsbench.physics.basis import simulate_basis
    from mrsbench.physics.metabolites import brain_metabolites, canonical_name

    if flags.te_ms is None and flags.sequence != "fid":
        raise InputError("the echo time is needed; add --te-ms")
    if not flags.linewidth_hz > 0:
        raise InputError("--linewidth-hz must be above 0")
    require_new(flags.out, "remove it or choose another --out")
    acquisition = Acquisition(
        flags.frequency_mhz,
        flags.bandwidth_hz,
        flags.points,
        flags.sequence,
        flags.te_ms or 0.0,
        flags.te1_ms,
        flags.tm_ms,
    )
    names = [canonical_name(name) for name in flags.metabolites or brain_metabolites()]
    pulses, acquisition = read_pulses(flags.pulses, acquisition)
    write_basis(flags.out, simulate_basis(names, acquisition, flags.linewidth_hz, pulses))
    print(f"Wrote {len(names)} metabolites ({acquisition}; {pulses.name} pulses) to {flags.out}")
