"""A config's keys as flags of the same names."""

import argparse
import re
from collections.abc import Mapping
from typing import Any

from gfjax._support.errors import InputError
from gfjax._support.held import is_file
from gfjax.runs.config import RUN, flag_of
from gfjax.runs.schema import ELEMENT, Checker, Table, Value


def add_flags(group: Any, rules: Mapping[str, Value]) -> None:
    for key, rule in rules.items():
        if rule.from_word is bool:
            group.add_argument(flag_of(key), action=argparse.BooleanOptionalAction, help=rule.help)
            continue
        group.add_argument(
            flag_of(key),
            action="append" if rule.may_be_file else "store",
            type=rule.from_word,
            nargs=rule.words,
            metavar=rule.metavar,
            help=rule.help,
        )


def overridden(table: Table, arguments: argparse.Namespace, rules: Mapping[str, Value]) -> Table:
    """The table with the checked value of each flag that was given in place of its own."""
    table = dict(table)
    for key, rule in rules.items():
        if (value := getattr(arguments, key)) is None:
            continue
        if rule.may_be_file:
            value = _by_element(value, table.get(key, rule.default), rule, flag_of(key))
        elif rule.row:
            value = [value[i : i + rule.row] for i in range(0, len(value), rule.row)]
        table[key] = Checker(RUN).entry(value, rule, flag_of(key))
    return table


def _by_element(words: list[str], earlier: Any, rule: Value, flag: str) -> Any:
    """`--basis sto-3g --basis I=def2-svp`. An element's entry leaves the others as they were."""
    parts = [part for word in words for part in re.split(f",(?={ELEMENT}=)", word)]
    named = [part for part in parts if re.match(f"{ELEMENT}=", part)]
    plain = [part for part in parts if part not in named]
    if rule.may_be_several and len(plain) > 1 and any(map(is_file, plain)):
        if named:
            raise InputError(f"{flag} has several files; give each as EL=FILE, or none of them.")
        return plain
    if not named:
        return plain[-1]
    rest = plain[-1] if plain else earlier
    if not isinstance(rest, dict):
        rest = {"default": rest} if isinstance(rest, str) else {}
    return rest | dict(part.split("=", 1) for part in named)
