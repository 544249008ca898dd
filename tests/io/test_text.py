import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrsbench.errors import InputError
from mrsbench.io.text import decode, parse_number, parse_numbers, read_text


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1,5", 1.5),
        (" -.5D+01 ", -5),
        ("1.0-100", 1e-100),
        ("\u22122.", -2),
        ("+INF", float("inf")),
    ],
)
def test_numbers_are_read_as_people_and_fortran_write_them(text, number):
    assert parse_number(text) == number


@pytest.mark.parametrize("text", ["", "1,234.5", "1-2", "3 T", "0x10", "1_000"])
def test_what_is_not_plainly_a_number_is_refused(text):
    with pytest.raises(ValueError, match="not a number"):
        parse_number(text)


@pytest.mark.parametrize(
    "text", ["1.5 -2.5\n3 4", "1.5,-2.5\n3,4", "1,5;-2,5\n3;4", "1.5E+00-2.5E+00\n3.0D0 4"]
)
def test_a_block_of_numbers_may_have_any_separator(text):
    assert parse_numbers(text).tolist() == [1.5, -2.5, 3, 4]


@given(st.lists(st.floats(allow_nan=False)), st.sampled_from(".,"), st.sampled_from("ED"))
def test_any_printed_numbers_come_back_exactly(numbers, mark, letter):
    words = [f"{number:.17E}".replace(".", mark).replace("E", letter) for number in numbers]
    assert parse_numbers("\n".join(words)).tolist() == numbers


@given(st.binary())
def test_any_bytes_decode_to_plain_line_ends(content):
    assert not set(decode(content)) & {"\r", "\ufeff"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "latin-1"])
def test_accents_survive_each_encoding(tmp_path, encoding):
    (tmp_path / "a").write_bytes("Größe: 3\r\n".encode(encoding))
    assert read_text(tmp_path / "a") == "Größe: 3\n"


@pytest.mark.parametrize(("content", "reason"), [(b" \r\n", "empty"), (b"ab\0\0c", "not a text")])
def test_blank_and_binary_files_are_no_text(tmp_path, content, reason):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=reason):
        read_text(tmp_path / "a")
