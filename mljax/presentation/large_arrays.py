"""Large arrays as text, a block at a time, so that writing them is quick and takes little memory."""

from collections.abc import Iterator

import numpy as np

_VALUES_PER_BLOCK = 100_000


def blocks(rows: int, width: int = 1) -> Iterator[slice]:
    size = max(1, _VALUES_PER_BLOCK // width)
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))


def number_text(values: np.ndarray) -> str:
    """A JSON list that reads back exactly, but for `null` where a value is not finite."""
    import orjson

    exact = np.ascontiguousarray(values, float if values.dtype.kind == "f" else None)
    return orjson.dumps(exact, option=orjson.OPT_SERIALIZE_NUMPY).decode()


def number_rows(table: np.ndarray) -> list[str]:
    """Each row's cells with commas between them, empty where a value is not finite."""
    return number_text(table)[2:-2].replace("null", "").split("],[")


def json_list(parts: Iterator[str]) -> Iterator[str]:
    """Join JSON lists into one."""
    yield "["
    for k, part in enumerate(parts):
        yield "," * (k > 0) + part[1:-1]
    yield "]"
