"""What a table of settings may hold, and the check of one against that."""

import dataclasses
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from gfjax._support.errors import InputError, suggestion
from gfjax._support.held import is_file, looks_like_path

Table = dict[str, Any]
ELEMENT = r"(?i:default|(?:ghost-|x-)?[a-z]{1,2})"  # a key of a table by element


@dataclasses.dataclass(frozen=True)
class Value:
    wanted: str  # completes "give ..."
    test: Callable[[Any], bool]
    fields: "Schema | None" = None  # if a table may stand in for the value
    is_path: bool = False
    path_suffix: str | None = None  # if only a name with this ending is a path
    may_be_file: bool = False  # if it is a name or a path, or a table of those by element
    may_be_several: bool = False  # if, outside a sweep, a list of files may stand in for it
    from_word: Callable[[str], Any] = str  # how the command line reads it
    words: int | str | None = None  # argparse's nargs
    row: int | None = None  # if those words make rows of this length
    metavar: str | None = None
    help: str = ""
    default: str | None = None  # for the elements that flags such as `--basis I=...` leave out

    def flag(self, metavar: str | None, help: str, default: str | None = None) -> "Value":
        """The same rule, with what `gfjax run --help` says of it."""
        return dataclasses.replace(self, metavar=metavar, help=help, default=default)


@dataclasses.dataclass(frozen=True)
class Part:
    """A class that a table names. It is imported late, so that reading a config needs no JAX."""

    maker: str  # "module:name" of the class or function that takes the parameters
    parameters: "Schema" = dataclasses.field(default_factory=dict)
    required: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Choice:
    """A table whose `name` picks a part, and whose other keys are that part's parameters."""

    parts: Mapping[str, Part]
    shared: "Schema" = dataclasses.field(default_factory=dict)


Schema = Mapping[str, "Value | Choice | Schema"]


def number(wanted: str = "a number", test: Callable[[float], bool] = lambda _: True) -> Value:
    return Value(
        wanted,
        lambda x: type(x) in (int, float) and abs(x) <= sys.float_info.max and test(x),
        from_word=float,
    )


def whole(least: int, most: int = 10**7) -> Value:
    wanted = f"a whole number from {least} to {most}"
    return Value(wanted, lambda x: type(x) is int and least <= x <= most, from_word=int)


def list_of(member: Value, wanted: str, length: int | None = None) -> Value:
    """A list that is one value, even in a sweep. The command line gives lists of lists flat."""

    def test(x: Any) -> bool:
        fits = isinstance(x, list) and len(x) > 0 and length in (None, len(x))
        return fits and all(map(member.test, x))

    row = member.words if isinstance(member.words, int) else None
    return Value(wanted, test, from_word=member.from_word, words=length or "+", row=row)


def one_of(names: Iterable[str]) -> Value:
    return Value(f"one of {', '.join(names)}", lambda x: isinstance(x, str) and x in names)


NUMBER = number()
POSITIVE = number("a positive number", lambda x: x > 0)
FRACTION = number("a number from 0 to 1", lambda x: 0 <= x <= 1)
WHOLE = Value("a whole number", lambda x: type(x) is int and abs(x) < 2**31, from_word=int)
SWITCH = Value("true or false", lambda x: isinstance(x, bool), from_word=bool)
NAME = Value("a name", lambda x: isinstance(x, str) and x.strip() != "")
PATH = Value("a path", NAME.test, is_path=True)
NAME_OR_FILE = Value("a name, a path, or a table of them by element", NAME.test, may_be_file=True)


@dataclasses.dataclass(frozen=True)
class Checker:
    """With `lists`, a list may stand in for any value or named table, as in a sweep."""

    root: Schema
    lists: bool = False
    locate: Callable[[str], str] = str  # applied to every path

    def table(self, table: Any, schema: Schema, where: str = "") -> Table:
        if not isinstance(table, dict):
            raise InputError(f"{where} is {_shown(table)}; give one table, headed [{where}].")
        for key in table:
            if key not in schema:
                raise InputError(self._unknown(key, schema, where))
        return {
            key: self.entry(value, schema[key], f"{where}.{key}".lstrip("."))
            for key, value in table.items()
        }

    def entry(self, value: Any, rule: "Value | Choice | Schema", name: str) -> Any:
        if not isinstance(rule, Value | Choice):
            return self.table(value, rule, name)
        if isinstance(value, list) and not (isinstance(rule, Value) and rule.test(value)):
            if not self.lists:
                if isinstance(rule, Value) and rule.may_be_several and value:
                    return [self.entry(member, PATH, name) for member in value]
                if isinstance(rule, Value) and not any(map(rule.test, value)):
                    return self._single(value, rule, name)  # its members are at fault
                wanted = rule.wanted if isinstance(rule, Value) else "one table"
                raise InputError(f"{name} is a list, but a run takes one value; give {wanted}.")
            if not value:
                raise InputError(f"{name} is an empty list; give at least one value.")
            return [self._single(member, rule, name) for member in value]
        return self._single(value, rule, name)

    def _single(self, value: Any, rule: Value | Choice, name: str) -> Any:
        if isinstance(rule, Choice):
            return self._choice(value, rule, name)
        if isinstance(value, dict) and rule.fields is not None:
            return self.table(value, rule.fields, name)
        if isinstance(value, dict) and rule.may_be_file and value:
            return self._by_element(value, name)
        if not rule.test(value):
            hint = ""
            if isinstance(value, str) and rule.wanted.startswith("one of "):
                hint = suggestion(value, rule.wanted.removeprefix("one of ").split(", "))
            raise InputError(f"{name} is {_shown(value)}; give {rule.wanted}.{hint}")
        if rule.may_be_file:
            return self._name_or_file(value)
        has_suffix = rule.path_suffix is not None and value.lower().endswith(rule.path_suffix)
        return self.locate(value) if rule.is_path or has_suffix else value

    def _by_element(self, table: Table, name: str) -> Table:
        for key, value in table.items():
            if isinstance(value, dict) or not re.fullmatch(ELEMENT, key):
                raise InputError(
                    f"{name} has the key {key[:60]!r}; give a name or a path for each element "
                    'symbol, as in { O = "...", default = "..." }.'
                )
        return {key: self.entry(table[key], NAME_OR_FILE, f"{name}.{key}") for key in table}

    def _name_or_file(self, value: str) -> str:
        if value.count("\n") > 1:  # the content itself
            return value
        path = self.locate(value)
        return path if is_file(path) or (looks_like_path(value) and not is_file(value)) else value

    def _choice(self, value: Any, rule: Choice, name: str) -> Table:
        table = {"name": value} if isinstance(value, str) else value
        names = one_of(rule.parts)
        if not isinstance(table, dict) or "name" not in table:
            raise InputError(f"[{name}] has no name; give it a name, {names.wanted}.")
        chosen = self.entry(table["name"], names, f"{name}.name")
        checked: Table = {}
        for each in chosen if isinstance(chosen, list) else [chosen]:
            part = rule.parts[each]
            checked = self.table(table, {"name": names, **part.parameters, **rule.shared}, name)
            if missing := [key for key in part.required if key not in table]:
                raise InputError(f"The {name} {each!r} needs {missing[0]}; add it to [{name}].")
        return checked

    def _unknown(self, key: str, schema: Schema, where: str) -> str:
        homes = [
            f"under [{name}]"
            for name, rule in self.root.items()
            if key in (rule if isinstance(rule, Mapping) else getattr(rule, "fields", None) or ())
        ]
        if key in self.root:
            homes.append("at the top, before any table")
        hint = f" It belongs {homes[0]}." if homes else suggestion(key[:60], schema)
        known = ", ".join(schema)
        place = f" in [{where}]" if where else ""
        return f"Unknown key {key[:60]!r}{place}.{hint or f' Use {known}.'}"


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"the text {value[:60]!r}" if isinstance(value, str) else repr(value)[:60]
