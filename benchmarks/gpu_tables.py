"""Tables of what `gpu.py` has recorded."""

from typing import Any

from gpu_parts import CPU, GPU
from pages import table

Record = dict[str, Any]


def _by_title(records: list[Record], *parts: str) -> dict[str, dict[str, Record]]:
    """And then by device. The latest run of a job counts."""
    found: dict[str, dict[str, Record]] = {}
    for record in records:
        if record["part"] in parts:
            found.setdefault(record["title"], {})[record["device"]] = record
    return found


def answer_rows(records: list[Record]) -> list[list[Any]]:
    rows: list[list[Any]] = []
    for title, both in _by_title(records, "answers").items():
        if faults := [f"{device}: {one['fault']}" for device, one in both.items() if "fault" in one]:
            rows.append([title, "", "", "", "", "; ".join(faults)])
        elif len(both) == 2:
            for name, (value, allowed) in both[CPU]["answers"].items():
                ours = both[GPU]["answers"][name][0]
                verdict = "yes" if abs(ours - value) <= allowed else "NO"
                rows.append([title, name, f"{ours:.6g}", f"{value:.6g}", float(allowed), verdict])
    return rows


def _costs(record: Record | None) -> list[Any]:
    if record is None:
        return ["", "", ""]
    if "fault" in record:
        return [f"first chunk: {record['first_s']:.0f}" if "first_s" in record else "", record["fault"], ""]
    seconds = record["seconds"]
    if record["share"] < 1:
        seconds = f"about {seconds:,.0f}, from {100 * record['share']:.2g}% of the work"
    return [record["compile_s"], seconds, record["peak_mib"]]


def _speed_rows(records: list[Record]) -> list[list[Any]]:
    rows = []
    for title, both in _by_title(records, "studies", "cells", "clamp", "cpu").items():
        times = [both.get(device, {}).get("seconds") for device in (GPU, CPU)]
        rows.append(
            [title, *_costs(both.get(GPU)), *_costs(both.get(CPU)), times[1] / times[0] if all(times) else ""]
        )
    return rows


def _peer_rows(records: list[Record]) -> list[list[Any]]:
    return [
        [
            title,
            device.upper(),
            one.get("fault") or one.get("ns_per_particle_step") or one["filter_ns"],
            one.get("gradient_ns", ""),
        ]
        for title, both in _by_title(records, "peers").items()
        for device, one in both.items()
    ]


def tables(records: list[Record]) -> str:
    costs = ["Compiling, s", "Running, s", "Peak MiB"]
    choices = [[title, *_costs(x[GPU])] for title, x in _by_title(records, "choices", "more-choices").items()]
    everything = [
        (["Job", "Answer", "GPU", "CPU", "May differ by", "Agree"], answer_rows(records)),
        (
            [
                "Job",
                *(f"{x}: {y[0].lower()}{y[1:]}" for x in ("GPU", "CPU") for y in costs),
                "CPU's time over GPU's",
            ],
            _speed_rows(records),
        ),
        (["A study on the GPU", *costs], choices),
        (["Peer", "Device", "ns a particle-step, or a sample", "With its gradient"], _peer_rows(records)),
    ]
    return "\n".join(table(headings, rows) for headings, rows in everything if rows)


def has_faults(records: list[Record]) -> bool:
    latest = {(one["part"], one["title"], one["device"]): one for one in records}
    return any("fault" in one for one in latest.values()) or any(x[-1] != "yes" for x in answer_rows(records))
