"""The parsers of Zernike tables, of lengths, and of the numbers in planes' file names."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import diffpsf as dp
from diffpsf.io._text import escape_formulas
from diffpsf.io._units import parse_length
from diffpsf.io._zernike_table import parse_zernike_table
from diffpsf.io.readers._plane_names import layout_from_names

deterministic = settings(derandomize=True, database=None, deadline=None, max_examples=200)
TABLE = "noll,name,coefficient_nm,error_nm\n5,astigmatism,-12.5,0.1\n11,spherical,1030.25,0.2\n"
SEMICOLONS = TABLE.replace(",", ";").replace(".", ",")
TABLE_VARIANTS = {
    "plain": TABLE.encode(),
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "UTF-16 with tabs": TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": TABLE.encode("utf-16-be"),
    "semicolons and decimal commas": SEMICOLONS.encode(),
    "separator line": ("sep=;\n" + SEMICOLONS.replace("1030", "1.030")).encode(),
    "title and empty rows": ("Noll modes, in nm\n,,,\n" + TABLE + ",,,\n\n").encode(),
    "old Mac, thousands": TABLE.replace("1030.25", '"1,030.25"').replace("\n", "\r").encode(),
    "typed in a code page": "Value (µm); ANSI\n-0,0125; 3\n1,03025; 12\n".encode("cp1252"),
    "Fringe in waves": "Fringe,RMS [waves]\n6,−0.025\n9,2.0605\n".encode(),
}


@pytest.mark.parametrize("variant", TABLE_VARIANTS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, variant):
    (tmp_path / "z.csv").write_bytes(TABLE_VARIANTS[variant])
    pupil = dp.read_pupil(tmp_path / "z.csv", wavelength=0.5)
    assert pupil.modes == (5, 11)
    np.testing.assert_allclose(pupil.zernike, [-0.0125, 1.03025], rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("noll,value\n5,1", "column named noll.*unit"),
        ("noll,nm\n", "no rows"),
        ("noll,nm\n5,12,5", "line 2 has 3 cells"),
        ("noll,nm\n5,1\n5,2", "line 3 repeats"),
        ("noll,nm\n5,#VALUE!", "line 2: '#VALUE!' is no number"),
        ("noll,um\n5,50", "did you mean 0.05"),
        (TABLE[:-9], "line 3 has 3 cells"),
    ],
)
def test_a_bad_table_names_the_line(tmp_path, text, message):
    (tmp_path / "z.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        dp.read_pupil(tmp_path / "z.csv")


@deterministic
@given(
    st.dictionaries(st.integers(1, 496), st.floats(-5000, 5000), min_size=1),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ",")]),
)
def test_any_table_round_trips(modes, separators):
    rows = [
        f"{j}{separators[0]}{repr(value).replace('.', separators[1])}" for j, value in modes.items()
    ]
    coefficients = parse_zernike_table("\n".join([f"Noll{separators[0]}nm", *rows]))
    assert coefficients == pytest.approx({j: value / 1000 for j, value in modes.items()})


@deterministic
@given(st.text('0123456789,;.-+e"\n\t nolm', max_size=40))
def test_garbled_text_gives_finite_numbers_or_a_plain_error(text):
    with contextlib.suppress(ValueError):
        assert np.isfinite(list(parse_zernike_table("noll;nm\n" + text).values())).all()
    with contextlib.suppress(ValueError):
        assert np.isfinite(parse_length(text))


@deterministic
@given(
    st.floats(-1e6, 1e6),
    st.sampled_from([("", 1), ("nm", 1e-3), (" µm", 1), ("μm", 1), (" Microns", 1), ("mm", 1e3)]),
)
def test_any_length_round_trips(value, unit):
    assert parse_length(f"{value!r}{unit[0]}") == pytest.approx(value * unit[1], rel=1e-11)


@deterministic
@given(st.data(), st.integers(0, 500), st.integers(1, 120), st.sampled_from(["", "03"]))
def test_planes_sort_by_number(data, first, count, padding):
    names = [f"60x_z{k:{padding}}_c1.tif" for k in range(first, first + count)]
    assert layout_from_names(data.draw(st.permutations(names))).names == names


@pytest.mark.parametrize("name", ["=1+1.tif", "+a", "-a", "@a", " =a", "a;=1+1"])
def test_names_cannot_become_formulas(name):
    assert not any(cell.lstrip()[0] in "=+-@" for cell in escape_formulas(name).split(";"))
    assert escape_formulas(name).replace("'", "") == name
