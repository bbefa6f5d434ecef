"""The tables that pandas writes as JSON, other than a list of records."""

from typing import Any

Frame = tuple[list[str], list[list[Any]]]


def frame_in(data: Any) -> Frame | None:
    """The header and the rows, if the layout is `columns`, `index`, `split` or `table`."""
    if not isinstance(data, dict) or not data:
        return None
    if {"columns", "data"} <= data.keys() <= {"columns", "data", "index"}:
        header, rows = data["columns"], data["data"]
        sound = isinstance(header, list) and _all(rows, list)
        return (list(map(str, header)), rows) if sound else None
    if data.keys() == {"schema", "data"}:
        records = data["data"]
    elif not _all(list(data.values()), dict):
        return None
    elif all(key.isdigit() for key in data):
        records = list(data.values())
    else:
        labels = {label: None for column in data.values() for label in column}
        return list(data), [[column.get(label) for column in data.values()] for label in labels]
    if not _all(records, dict):
        return None
    header = list({key: None for record in records for key in record})
    return header, [[record.get(key) for key in header] for record in records]


def _all(items: Any, kind: type) -> bool:
    return isinstance(items, list) and all(isinstance(item, kind) for item in items)
