"""Padded rows, other formats, and text that would make a careless search quadratic."""

import re

import numpy as np
import pytest

import gfjax
from gfjax.dft.pseudo.upf import parse_upf
from tests.dft.pseudo.files import upf_text
from tests.toys import ours

OLD, NEW = upf_text("S", 1, core=True), upf_text("S", 2, core=True)


def tables(text):
    read = parse_upf(text, "S.upf")
    parts = [read.short_range, read.core, *(channel.projectors for channel in read.channels)]
    return np.concatenate([part.values.ravel() for part in parts])


def padded(text, filler="0.0E+00"):
    """With the last row of each radial table filled up to four numbers."""
    tables, coupling = text.split("<PP_DIJ")
    short_row = r"(?m)^\S+E[+-]\d+( \S+E[+-]\d+){0,2}$"
    tables = re.sub(short_row, lambda row: " ".join((row[0].split() + [filler] * 3)[:4]), tables)
    return tables + "<PP_DIJ" + coupling


@pytest.mark.parametrize("text", [OLD, NEW], ids=["1", "2"])
@pytest.mark.parametrize("filler", ["0.0E+00", "1.0E-03"])
def test_numbers_that_fill_the_last_row_are_skipped(text, filler):
    filled = padded(text, filler)
    assert filled.count(f" {filler}\n") >= 3  # the projectors at least
    np.testing.assert_array_equal(tables(filled), tables(text))


@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize(
    "new",
    [r"\1\2\2", r"\1", r"\g<1>0.0 \2", r"\g<1>0.0\n"],
    ids=["row twice", "row lost", "number added", "numbers lost"],
)
def test_a_shifted_projector_is_still_damage(is_padded, new):
    text = padded(OLD) if is_padded else OLD
    with pytest.raises(gfjax.InputError, match="damaged.*PP_BETA"):
        parse_upf(re.sub(r"(Beta L\n(?:.*\n){9})(.*\n)", new, text, count=1), "S.upf")


PSP8 = "He ONCVPSP r_core= 1.0\n2.0000 2.0000 260101 zatom,zion,pspd\n8 11 0 4 600 0 pspcod\n"
GTH = "He GTH-MADEUP-q2\n 2\n 0.25 2 -8.0 1.5\n 0\n"


@pytest.mark.parametrize(
    "text, words",
    [
        (PSP8, "psp8.*UPF file of the same table"),
        (PSP8.replace("8 11", "8, -101130,").replace("He ONCVPSP r_core= 1.0", ""), "psp8"),
        (PSP8.replace("8 11", "10 1"), "ABINIT's GTH.*pseudo='gth-pbe'"),
        (GTH, "CP2K.*pseudo='gth-pbe'"),
        ("# a library\n#\n\n" + GTH * 3, "CP2K"),
        (GTH.replace("GTH-MADEUP", "mine"), "CP2K"),
        ('<?xml version="1.0"?>\n<psml version="1.1">', "PSML"),
        ('<paw_dataset version="0.7">', "PAW"),
    ],
)
@pytest.mark.parametrize("name", ["He.upf", "POTENTIAL"])
def test_other_formats_are_named_by_their_content(tmp_path, text, words, name):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(gfjax.InputError, match=words) as refusal:
        gfjax.plane_wave_problem("He", pseudo={"He": path})
    assert "upfconv" not in str(refusal.value)


def test_a_meta_gga_refusal_does_not_blame_the_file(tmp_path, recwarn):
    (path := tmp_path / "S.upf").write_text(NEW.replace('"PZ"', '"R2SCAN01"'))
    with pytest.raises(gfjax.InputError, match="gfjax has no core correction for a meta-GGA"):
        gfjax.plane_wave_problem("SH2", xc="r2scan", pseudo={"S": path})
    assert not ours(recwarn)


# Nothing is timed. A search that starts afresh at each repeat would take hours over a megabyte.
@pytest.mark.parametrize(
    "place, piece, words",
    [
        ("</UPF>", "<!-- \n", None),
        ("</UPF>", "<PP_INFO>", None),
        ("</UPF>", "<!--<PP_INFO>-->", None),
        ("</UPF>", "<PP_BETA.", None),
        ("</UPF>", "<PP_R ", "not closed"),
        ("</UPF>", '<PP_R a=" "" ', "lacks its '>'|not closed"),
        ("<PP_R>", "<PP_R>", "other than numbers"),
        ("</UPF>", "<PP_BETA.1>", "not closed"),
        ("</UPF>", '<PP_R a="', "lacks its '>'"),
        (" comment=", " ", None),
        (" comment=", "a", None),
        ("</PP_R>", " ", None),
        ("</PP_R>", "</PP_R ", "other than numbers"),
    ],
)
def test_a_megabyte_of_anything_is_read_or_refused(place, piece, words):
    text = NEW.replace(place, " " + piece * (10**6 // len(piece)) + place)
    if words is None:
        np.testing.assert_array_equal(tables(text), tables(NEW))
    else:
        with pytest.raises(gfjax.InputError, match=words):
            parse_upf(text, "S.upf")


def test_a_flood_of_projectors_is_refused_before_their_coupling_is_allocated():
    flood = "<PP_BETA>\n1 0\n1\n0\n</PP_BETA>" * 997
    text = OLD.replace("  0 3\n", "  0 1000\n").replace("<PP_DIJ>", flood + "<PP_DIJ>")
    with pytest.raises(gfjax.InputError, match="1000 projectors"):
        parse_upf(text, "S.upf")
