from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrsbench.cli.main import main
from mrsbench.errors import InputError
from mrsbench.io.bases import read_basis
from mrsbench.io.pulse_files import read_pulses, read_waveform
from mrsbench.physics.acquisition import Acquisition
from mrsbench.physics.basis import simulate_basis
from mrsbench.physics.pulses import preset

PRESS = Acquisition(123.2, 2000, 512, "press", 30)
ROWS = {
    "a.pta": ("PULSENAME:\tx_400.y\nREFGRAD:\t2.7\n\n", "{size:.9f}\t{rad:.9f}\t; ({index})"),
    "a.RF": ("# TYPE selective\n", "{deg:.6f} {size:.9f} 1.0"),
    "a.txt": ("amplitude phase\n", "{size:.9f} {deg:.6f}"),
    "a.rfc": ("##TITLE= x\n##XYPOINTS= (XY..XY)\n", "{size:.9e}, {deg:.6e}"),
}


def write(path, shape):
    title, row = ROWS[path.name]
    polar = zip(np.abs(shape), np.angle(shape), strict=True)
    rows = [row.format(size=s, rad=a, deg=np.degrees(a), index=i) for i, (s, a) in enumerate(polar)]
    path.write_text(title + "\n".join(rows))
    return path


@given(st.sampled_from(list(ROWS)), st.integers(0, 99), st.integers(8, 60))
def test_every_format_gives_the_shape(tmp_path, name, seed, steps):
    shape = np.random.default_rng(seed).normal(size=(steps, 2)) @ [1, 1j]
    found, gradient = read_waveform(write(tmp_path / name, shape))
    np.testing.assert_allclose(found, shape / np.abs(shape).max(), atol=1e-6)
    np.testing.assert_allclose(gradient, 1)


def test_long_steps_are_repeated(tmp_path):
    (file := tmp_path / "a.RF").write_text("0 1 2\n180 2 1\n" * 4)
    np.testing.assert_allclose(read_waveform(file)[0], [0.5, 0.5, -1] * 4, atol=1e-9)


def test_a_users_waveform_and_timing_give_the_basis_of_those_pulses(tmp_path):
    pulse = preset("ge").refocusing
    write(tmp_path / "a.pta", pulse.turns)
    (file := tmp_path / "mine.yaml").write_text(
        "refocusing: {waveform: a.pta, duration_ms: 5.2, flip_deg: 137}\nte1_ms: 18\n"
    )
    flags = (
        "--frequency-mhz 123.2 --bandwidth-hz 2000 --points 2048 --te-ms 30 --metabolites Cr Glu"
    )
    main(["basis", "--out", str(tmp_path / "a.basis"), "--pulses", str(file), *flags.split()])
    grid = replace(PRESS, points=2048)
    found = read_basis(tmp_path / "a.basis", grid)[0].fids[1]
    near, far = (
        simulate_basis(["Glu"], grid, 2, preset(name)).fids[0] for name in ("ge", "generic")
    )
    assert (found - near).norm() < 0.02 * near.norm() < 0.2 * (found - far).norm()
    pulses, timed = read_pulses(file, PRESS)
    assert not list(pulses.alternatives(timed))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "1 0\n" * 3, "at least 8 rows"),
        ("a.txt", "1 0\n" * 9 + "1\n", "the same"),
        ("a.txt", "1 0\n" * 9 + "1 x\n", "'x' is not a number"),
        ("a.txt", "0 0\n" * 9, "no amplitude"),
        ("a.txt", "1 0\n1 180\n" * 8, "no net area"),
        ("a.yaml", "te1: 12", "te1 is not a known key"),
        ("a.yaml", "te1_ms: 40", "te1_ms is 40"),
        ("a.yaml", "preset: canon", "names the preset canon"),
        ("a.yaml", "refocusing: {waveform: b.pta, duration_ms: 5}", "does not exist"),
        ("a.yaml", "[", "YAML"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_pulses(tmp_path / name, PRESS)


@pytest.mark.parametrize(
    ("file", "sequence"),
    [("refocusing.pta", "press"), ("adiabatic.RF", "slaser"), ("goia.txt", "slaser")],
)
def test_public_waveforms_refocus_like_our_own(shared_data, file, sequence):
    acquisition = replace(PRESS, sequence=sequence)
    pulses = read_pulses(shared_data / "pulses" / file, acquisition)[0], preset("generic")
    theirs, ours = (simulate_basis(["Glu"], acquisition, 5, each).fids for each in pulses)
    assert 1e-4 < (theirs - ours).norm() / ours.norm() < 0.06
