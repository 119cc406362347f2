"""What holds for every molecule in every format, and for every damaged file."""

import os
import re

import numpy as np
import pytest
from ase.data import atomic_numbers, chemical_symbols
from hypothesis import given, settings
from hypothesis import strategies as st

from gfjax._support.errors import InputError
from gfjax.geometry import load_molecule
from gfjax.geometry.molecule import BOHR
from tests.geometry.writers import FORMS, WITH_STATE

pytestmark = pytest.mark.filterwarnings("ignore::gfjax.GfjaxWarning", "ignore:::ase.io.cif")
EXAMPLES = int(os.environ.get("GFJAX_EXAMPLES", "25"))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=EXAMPLES)


@st.composite
def molecules(draw):
    """Any elements up to curium, near distinct points of a lattice, in a state that fits."""
    points = draw(
        st.lists(st.tuples(*[st.integers(-2, 2)] * 3), min_size=1, max_size=5, unique=True)
    )
    symbols = tuple(draw(st.sampled_from(chemical_symbols[1:97])) for _ in points)
    offsets = [[draw(st.integers(-20, 20)) / 100 for _ in range(3)] for _ in points]
    neutral = sum(atomic_numbers[symbol] for symbol in symbols)
    charge = draw(st.integers(-2, min(2, neutral - 1)))
    spin = draw(st.sampled_from(range((neutral - charge) % 2, min(neutral - charge, 5) + 1, 2)))
    return symbols, 4.5 * np.array(points) + offsets, charge, spin


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


@pytest.mark.parametrize("form", FORMS)
@seeded
@given(
    molecules(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_written_molecule_reads_back(folder, form, written, encoding, line_end):
    suffix, write = FORMS[form]
    (path := folder / f"a.{suffix}").write_text(write(*written), encoding, newline=line_end)
    molecule = load_molecule(path)
    symbols, positions, *state = written
    assert molecule.symbols == symbols and not any(molecule.ghosts)
    np.testing.assert_allclose(molecule.positions * BOHR, positions, atol=5e-5)
    assert [molecule.charge, molecule.spin] == (state if form in WITH_STATE else [0, 0])


_JUNK = st.sampled_from(
    ["", " ", "\n", "0", "-1", "1e999", "nan", "9" * 30, "9" * 5000, "1e308", "X", "?", "é", "\x00"]
    + ["*", "{", "[]", "null", '"', "#", "$end", "end", "charge=", "--", "loop_", "²", "1,5"]
)


@st.composite
def mutated(draw, text):
    for _ in range(draw(st.integers(1, 3))):
        pieces = re.findall(draw(st.sampled_from([r"(?s).", r"\s+|[^\s,]+|,", r".*\n|.+"])), text)
        if pieces:
            at = draw(st.integers(0, len(pieces) - 1))
            edits = [[draw(_JUNK)], [], [pieces[at]] * 2, [draw(st.sampled_from(pieces))], None]
            edit = draw(st.sampled_from(edits))
            text = "".join(pieces[:at] + ([] if edit is None else edit + pieces[at + 1 :]))
    return text


@pytest.mark.parametrize("form", FORMS)
@settings(seeded, max_examples=2 * EXAMPLES)
@given(molecules(), st.data())
def test_a_mutated_file_gives_atoms_or_one_line(folder, form, written, data):
    suffix, write = FORMS[form]
    (path := folder / f"a.{suffix}").write_text(data.draw(mutated(write(*written))), "utf-8")
    try:
        molecule = load_molecule(path)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert molecule.symbols and np.isfinite(molecule.positions).all()
