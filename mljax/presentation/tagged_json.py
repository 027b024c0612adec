"""Records as strict JSON that loses nothing. What JSON lacks becomes an object that is tagged by "$"."""

import dataclasses
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import numpy as np

from mljax.errors import InputError
from mljax.model.formats.plain_data import Data
from mljax.model.library import up_to_date
from mljax.model.library.morris_lecar import Parameters
from mljax.model.neuron import Neuron
from mljax.model.values import Values
from mljax.presentation import large_arrays
from mljax.recordings.trace import Trace

FORMAT_VERSION = 4

# Stored files name these types, so a new field needs a default or a migration. Each job adds its result.
RECORDS: dict[str, type] = {"trace": Trace, "parameters": Parameters}

Record = TypeVar("Record", bound=type)


def stored(kind: Record) -> Record:
    """Under its name in small letters."""
    RECORDS[kind.__name__.lower()] = kind
    return kind


def _tagged_float(value: float) -> str:
    return f'{{"$": "float", "value": "{value}"}}'


def _numbers(values: np.ndarray) -> str:
    first, *rest = large_arrays.number_text(values).split("null")
    odd = values[~np.isfinite(values)].tolist()
    return first + "".join(_tagged_float(value) + text for value, text in zip(odd, rest, strict=True))


def _encode(value: object) -> Iterator[str]:
    for tag, kind in RECORDS.items():
        if isinstance(value, kind) and dataclasses.is_dataclass(value):
            value = {"$": tag, **{f.name: getattr(value, f.name) for f in dataclasses.fields(value)}}
    if isinstance(value, Neuron | Values):
        value = {"$": "neuron" if isinstance(value, Neuron) else "values", "content": value.to_dict()}
    if isinstance(value, np.ndarray):
        yield f'{{"$": "array", "dtype": "{value.dtype.name}", "shape": {list(value.shape)}, "values": '
        yield from large_arrays.json_list(
            _numbers(value.flat[part]) for part in large_arrays.blocks(value.size)
        )
        yield "}"
    elif isinstance(value, dict):
        yield "{"
        for k, (key, inner) in enumerate(value.items()):
            yield f"{', ' * (k > 0)}{json.dumps(key)}: "
            yield from _encode(inner)
        yield "}"
    elif isinstance(value, list | tuple) and all(isinstance(inner, str | None) for inner in value):
        yield from large_arrays.json_list(
            json.dumps(value[part]) for part in large_arrays.blocks(len(value), 10)
        )
    elif isinstance(value, list | tuple):
        for k, inner in enumerate(value):
            yield ", " if k else "["
            yield from _encode(inner)
        yield "]"
    else:
        value = value.item() if isinstance(value, np.generic) else value
        yield (
            _tagged_float(value) if isinstance(value, float) and not np.isfinite(value) else json.dumps(value)
        )


def _steady_current(fit: Data) -> float | None:
    """Before format 3 only a note gave it, and none did if it was 0."""
    if "gain" in fit["auxiliary"]:
        return None
    if noted := re.search(r"current is steady at (\S+), and is part of I", " ".join(fit["notes"])):
        return float(noted[1])
    return 0.0 if fit["traces"][0].current_unit else None


def _decode(entry: Data) -> object:
    tag = entry.pop("$", None)
    if tag == "float":
        return float(entry["value"])
    if tag == "array":
        return np.array(entry["values"], entry["dtype"]).reshape(entry["shape"])
    if tag == "neuron":
        return up_to_date(Neuron.from_dict(entry["content"]))
    if tag == "values":
        return Values(entry["content"])
    if tag == "trace":
        entry["notes"] = tuple(entry["notes"])
    if tag == "fit" and "steady_current" not in entry:
        entry["steady_current"] = _steady_current(entry)
    return entry if tag is None else RECORDS[tag](**entry)


def encoded(result: object) -> Iterator[str]:
    """In pieces."""
    return _encode({"format": "mljax", "format_version": FORMAT_VERSION, "result": result})


def decoded(path: Path) -> object:
    try:
        text = path.read_text(encoding="utf-8", errors="surrogateescape")
        # Numbers are skipped on this first reading: a later format may hold what `_decode` does not know.
        header = json.loads(text, parse_float=lambda _: 0.0) if text.lstrip()[:1] in ("{", "") else {}
        if header.get("format") != "mljax":
            raise InputError(f"{path} is not a result saved by mljax. Load the result.json that --out wrote.")
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {header['format_version']}. Upgrade mljax to open it."
            )
        return json.loads(text, object_hook=_decode)["result"]
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a result saved by mljax ({error}). Copy it again."
        ) from None
