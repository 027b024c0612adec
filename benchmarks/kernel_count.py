"""The kernels that a compiled program launches, read from XLA's text of it."""

import re
from typing import NamedTuple

# A loop that ends on a condition is taken to make so many trips.
OPEN_LOOP = 25

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_OPERATION = re.compile(r"[\]})] ([a-z-]+)\(")


class Cost(NamedTuple):
    launches: int
    waits: int  # for which the host must hear from the device, to decide what comes next

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(self.launches + times * other.launches, self.waits + times * other.waits)


def _of_instruction(line: str, known: dict[str, Cost]) -> Cost:
    operation = found[1] if (found := _OPERATION.search(line)) else "constant"
    called = [known[name] for name in re.findall(r"%([\w.-]+)", line.partition(" = ")[2]) if name in known]
    if operation == "while":
        if trips := re.search(r'known_trip_count":\{"n":"(\d+)', line):
            return Cost(0, 0).plus(known[re.findall(r"body=%([\w.-]+)", line)[0]], int(trips[1]))
        return Cost(0, 0).plus(Cost(0, 1).plus(called[0]).plus(called[1]), OPEN_LOOP)
    if operation == "conditional":
        return max(called).plus(Cost(0, 1))
    if operation == "call":
        return called[0]
    return Cost(int(operation not in _FREE and not operation.endswith("-done")), 0)


def cost_of(text: str) -> Cost:
    """XLA prints each computation after those that it calls."""
    known, name, entry, total = dict[str, Cost](), "", "", Cost(0, 0)
    for line in text.splitlines():
        if heading := re.match(r"(ENTRY )?%([\w.-]+) \(", line):
            name, entry, total = heading[2], heading[2] if heading[1] else entry, Cost(0, 0)
        elif line == "}":
            known[name] = total
        elif line.startswith(" "):
            total = total.plus(_of_instruction(line, known))
    return known[entry]
