import re

import pytest

from mrsbench.cli.main import main


def test_each_model_is_timed_and_one_that_fails_does_not_stop_the_rest(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stopped:
        main(
            [
                "check",
                "fid_unet",
                "intact",
                "linear",
                "data=human3t",
                "data.batch_size=4",
                "trainer=cpu",
            ]
        )
    output = capsys.readouterr().out
    assert stopped.value.code == 1
    assert "Device: cpu" in output
    assert "File locks in this folder: yes" in output
    assert re.search(r"fid_unet +human3t +FAILED: fid_unet restores truncated", output)
    row = re.search(r"intact +human3t +[\d,]{5,} +4 +(\S+) +(\S+) +works", output)
    step_ms, spectra_a_second = (float(text.replace(",", "")) for text in row.groups())
    assert spectra_a_second == pytest.approx(4000 / step_ms, rel=0.05, abs=1)
    assert "2 of 3 models work on cpu" in output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("word", "message"),
    [("bcn", "choose from"), ("model=bcnn", "without model="), ("trainer.precision=64", "bf16")],
)
def test_mistakes_are_refused(refusal, word, message):
    assert message in refusal("check", "intact", word)
