"""What holds for every config: a valid one reads back, and a damaged one is refused in a line."""

import json
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfjax._support.errors import InputError
from gfjax.runs.config import RUN, read_config
from gfjax.runs.schema import Choice, Value

pytestmark = pytest.mark.filterwarnings("ignore::gfjax.GfjaxWarning")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

SAMPLES = [path.read_text() for path in sorted(Path(__file__).parents[2].glob("configs/run-*"))]
VALID = st.fixed_dictionaries(
    {"molecule": st.sampled_from(["water", "O2", "Fe"])},
    optional={
        "problem": st.fixed_dictionaries(
            {},
            optional={
                "xc": st.sampled_from(["pbe", "lda,vwn", "hf"]),
                "basis": st.sampled_from(["6-31g*", "def2-SV(P)", {"O": "cc-pvdz", "H": "sto-3g"}]),
                "charge": st.integers(-5, 5),
                "spin": st.integers(0, 9),
                "unrestricted": st.booleans(),
            },
        ),
        "solver": st.fixed_dictionaries(
            {}, optional={"tol": st.floats(0, 1), "max_steps": st.integers(0, 10**6)}
        ),
    },
)
SCALARS = st.one_of(
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=5),
    st.sampled_from([10**400, "~nobody/a", "a\\b", "C:\\a", "a" * 5000, "/", "a.npz", "\n\n"]),
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["name", "O", "default", "\n"]), inner, max_size=2)
    ),
    max_leaves=3,
)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def document(config):
    return "".join(f"{key} = {toml(value)}\n" for key, value in config.items())


def tables(schema):
    """Tables with the schema's own keys, and any values."""

    def entry(rule):
        if isinstance(rule, Value):
            return VALUES | tables(rule.fields) if rule.fields else VALUES
        if not isinstance(rule, Choice):
            return tables(rule) | VALUES
        return VALUES | st.one_of(
            tables({**part.parameters, **rule.shared}).map(lambda t, name=name: t | {"name": name})
            for name, part in rule.parts.items()
        )

    pairs = st.one_of(st.tuples(st.just(key), entry(rule)) for key, rule in schema.items())
    return st.lists(pairs, min_size=1, max_size=2).map(dict) if schema else st.just({})


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("configs") / "run.toml"


def assert_table_or_one_line(path, text, lists):
    path.write_text(text, "utf-8")
    try:
        assert read_config(path, lists=lists).keys() <= RUN.keys()
    except InputError as error:
        assert str(path) in str(error) and "\n" not in str(error)


@seeded
@given(VALID, st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]), st.sampled_from(["\n", "\r\n"]))
def test_a_written_config_reads_back(path, config, encoding, line_end):
    path.write_text(document(config), encoding, newline=line_end)
    assert read_config(path) == config


@settings(seeded, max_examples=400)
@given(tables(RUN), st.booleans())
def test_any_value_under_any_key(path, config, lists):
    assert_table_or_one_line(path, document(config), lists)


@seeded
@given(st.sampled_from(SAMPLES), st.booleans(), st.randoms(use_true_random=False))
def test_a_mutated_config(path, text, lists, random):
    pieces = re.findall(r"\w+|\W", re.sub("#.*", "", text))
    junk = ["", '"', "'''", "[", "[[", "{", "=", ".", "\\", "\x00", "\u201c", "nan", "9" * 5000]
    for _ in range(random.randint(1, 3)):
        pieces[random.randrange(len(pieces))] = random.choice([*junk, random.choice(pieces)])
    assert_table_or_one_line(path, "".join(pieces), lists)
