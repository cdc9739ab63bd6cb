"""Flattens JSON of any nesting into rows.

A key that is a date becomes the column `date`. A key above a series becomes a label, in the
columns `key`, `key 2` and so on. Fields beside a series are repeated in each of its rows.
"""

from collections.abc import Iterator
from typing import Any

from episweep.analysis.readers.cases.dates import is_date

Row = dict[str, Any]


def rows_of(node: Any, above: Row, depth: int = 1) -> Iterator[Row]:
    if isinstance(node, list):
        for item in node:
            if isinstance(item, list) and _are_scalars(item):
                item = {f"column {number}": cell for number, cell in enumerate(item, 1)}
            yield from rows_of(item, above, depth)
    elif not isinstance(node, dict):
        yield {**above, "value": node}
    elif _is_by_date(node):
        for date, item in node.items():
            yield from rows_of(item, {**above, "date": date}, depth)
    elif _are_scalars(node.values()):
        yield above | node
    else:
        yield from _rows_of_object(_by_rows(node), above, depth)


def _rows_of_object(node: Row, above: Row, depth: int) -> Iterator[Row]:
    fields, columns, series = dict(above), {}, {}
    for name, item in _untupled(dict(_fields(node))).items():
        if not isinstance(item, list | dict):
            fields[name] = item
        elif isinstance(item, list) and _are_scalars(item):
            columns[name] = item
        else:
            series[name] = item
    for name, item in series.items():
        key = "key" if depth == 1 else f"key {depth}"
        yield from rows_of(item, {**fields, key: name}, depth + 1)
    length = max(map(len, columns.values()), default=0)
    # A list in a record that has its own date is a remark, such as its sources.
    dated = any(isinstance(item, str) and is_date(item) for item in fields.values())
    timed = any(is_date(str(column[0])) for column in columns.values() if column)
    if length and (timed or not (dated or series)):
        # Lists of other lengths cannot be matched to the dates.
        full = {name: column for name, column in columns.items() if len(column) == length}
        for cells in zip(*full.values(), strict=True):
            yield fields | dict(zip(full, cells, strict=True))
    elif not series:
        yield fields


def _untupled(fields: Row) -> Row:
    """A record's only list may be a key, such as ["2020-03-01", "deaths"], and not a column."""
    lists = [name for name, item in fields.items() if isinstance(item, list | dict)]
    if len(lists) != 1 or len(key := fields[lists[0]]) < 2 or not _are_scalars(key):
        return fields
    if not isinstance(key, list) or len(key) > 5 or len(fields) < 2:
        return fields
    own, within = (
        sum(isinstance(item, str) and is_date(item) for item in each)
        for each in (fields.values(), key)
    )
    if own or within != 1:
        return fields
    parts = {f"{lists[0]} {number}": item for number, item in enumerate(key, 1)}
    return {name: item for name, item in fields.items() if name != lists[0]} | parts


def _fields(node: Row, prefix: str = "") -> Iterator[tuple[str, Any]]:
    # One of several series may be too short to look like one.
    tables = {name: item for name, item in node.items() if isinstance(item, dict)}
    alike = {frozenset(item) for item in tables.values() if _holds_series(item)}
    for name, item in node.items():
        if name in tables and frozenset(item) not in alike:
            yield from _fields(item, f"{prefix}{name}.")
        else:
            yield prefix + name, item


def _holds_series(node: Any) -> bool:
    if isinstance(node, dict):
        lists = [item for item in node.values() if isinstance(item, list) and item]
        is_dated = len(lists) > 1 and any(is_date(str(item[-1])) for item in lists)
        return is_dated or _is_by_date(node) or any(map(_holds_series, node.values()))
    return isinstance(node, list) and (len(node) > 2 or not _are_scalars(node))


def _by_rows(node: Row) -> Row:
    """Undoes the layouts in which data frames are saved."""
    days, charts = node.get("labels"), node.get("datasets")
    if isinstance(days, list) and isinstance(charts, list):  # as for Chart.js
        return {"data": [{"date": days, **each} for each in charts if isinstance(each, dict)]}
    header, rows = node.get("columns"), node.get("data")
    if isinstance(header, list) and isinstance(rows, list) and _are_scalars(header):
        if all(isinstance(row, list) and len(row) == len(header) for row in rows):
            return {"data": [dict(zip(map(str, header), row, strict=True)) for row in rows]}
    elif all(isinstance(item, dict) for item in node.values()):
        if all(map(str.isdigit, node)):
            return {"data": [{"key 0": key, **item} for key, item in node.items()]}
        keys = dict.fromkeys(key for item in node.values() for key in item)
        if keys and all(map(str.isdigit, keys)):
            return {
                "data": [
                    {"key 0": key} | {name: item.get(key) for name, item in node.items()}
                    for key in keys
                ]
            }
    return node


def _is_by_date(node: Row) -> bool:
    keys = list(node)[:3]
    return bool(keys) and 2 * sum(map(is_date, keys)) > len(keys)


def _are_scalars(items: Any) -> bool:
    return not any(isinstance(item, list | dict) for item in items)
