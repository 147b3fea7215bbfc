"""Dotted keys, such as "service.2.mean", that reach inside options, lists, tables and laws."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from mpiqueue.core.errors import InputError, unknown
from mpiqueue.core.options import Options
from mpiqueue.core.printing import short
from mpiqueue.core.toml import DEEPEST
from mpiqueue.streams.law import Law
from mpiqueue.streams.text import Repeated

Kind = TypeVar("Kind", bound=Options)


def build(kind: type[Kind], values: Mapping[str, Any], changes: Mapping[str, Any]) -> Kind:
    """Options from `values` with some keys changed. Only the outcome has to be consistent."""
    for key in changes:
        if key.count(".") >= DEEPEST:
            raise InputError(f'the key "{short(key)}" has over {DEEPEST} parts; a few are enough')
    whole, inner = _by_head(changes)
    values, options = {**values, **whole}, kind.options()
    for name, parts in inner.items():
        if name not in options:
            raise InputError(unknown("key", name, options))
        given = options[name].default if values.get(name) is None else values[name]
        if given is None:
            raise InputError(f'"{name}.{next(iter(parts))}" needs a value of {name} to change')
        values[name] = _changed(options[name].read(given), parts, name)
    return kind(**values)


def _by_head(changes: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The keys of one word, and what the others change inside each first word."""
    whole: dict[str, Any] = {}
    inner: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, value in changes.items():
        head, dot, rest = key.partition(".")
        if dot:
            inner[head][rest] = value
        else:
            whole[head] = value
    return whole, inner


def _changed(value: Any, changes: Mapping[str, Any], where: str) -> Any:
    if isinstance(value, Options):
        return build(type(value), value.given(), changes)
    if isinstance(value, tuple) and value:
        return _changed_items(list(value), changes, where)
    if isinstance(value, Law | Repeated):
        return value.replace(**changes)
    if isinstance(value, Mapping):
        return _changed_table(value, changes, where)
    raise InputError(f'{where} has no part "{next(iter(changes))}"')


def _changed_table(table: Mapping[str, Any], changes: Mapping[str, Any], where: str) -> Any:
    """A key names an entry, or reaches into one that has keys of its own."""
    changed = dict(table)
    own: dict[str, dict[str, Any]] = defaultdict(dict)
    nested = [name for name, entry in table.items() if isinstance(entry, Options)]
    for key, value in changes.items():
        name = max((x for x in nested if key.startswith(f"{x}.")), key=len, default=None)
        if name is not None:
            own[name][key[len(name) + 1 :]] = value
        elif nested and not isinstance(value, Mapping | Options):
            raise InputError(unknown(where, key.partition(".")[0], nested))
        else:
            changed[key] = value
    return changed | {name: _changed(changed[name], parts, where) for name, parts in own.items()}


def _changed_items(items: list[Any], changes: Mapping[str, Any], where: str) -> tuple[Any, ...]:
    """A key starts with an item's name or its number. Any other key changes every item."""
    names = [item.as_dict().get("name") if isinstance(item, Options) else None for item in items]
    labels = {str(index + 1): index for index in range(len(items))}
    labels |= {str(name): index for index, name in enumerate(names) if name is not None}
    common: dict[str, Any] = {}
    own: dict[int, dict[str, Any]] = defaultdict(dict)
    for key, value in changes.items():
        head = key.partition(".")[0]
        # A name may hold dots itself.
        label = max((x for x in labels if f"{key}.".startswith(f"{x}.")), key=len, default=None)
        if label == key:
            items[labels[key]] = value
        elif label is not None:
            own[labels[label]][key[len(label) + 1 :]] = value
        elif head.isdigit():
            raise InputError(f"{where} has no entry {head}; its entries are 1 to {len(items)}")
        elif any(names) and head not in (options := items[0].options()):
            raise InputError(unknown(where, head, [*map(str, filter(None, names)), *options]))
        else:
            common[key] = value
    return tuple(
        _changed(item, parts, where) if (parts := common | own[index]) else item
        for index, item in enumerate(items)
    )


def anchored(value: Any, folder: Path) -> Any:
    """A parsed value whose laws seek their files from `folder`. Itself, if it has no such law."""
    if isinstance(value, Repeated):
        law = anchored(value.law, folder)
        return value if law is value.law else Repeated(law, value.repeat)
    if isinstance(value, Law):
        return value.relative_to(folder)
    if isinstance(value, Options):
        old = value.given()
        new = {key: anchored(item, folder) for key, item in old.items()}
        return value if all(new[key] is old[key] for key in old) else value.replace(**new)
    if isinstance(value, Mapping):
        table = {key: anchored(item, folder) for key, item in value.items()}
        return value if all(table[key] is value[key] for key in value) else table
    if isinstance(value, tuple):
        items = tuple(anchored(item, folder) for item in value)
        return value if all(a is b for a, b in zip(items, value, strict=True)) else items
    return value
