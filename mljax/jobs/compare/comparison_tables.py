"""A comparison as a title and rows."""

from collections.abc import Mapping

from mljax.choices import NOTHING, SEVERAL
from mljax.jobs.compare.comparison_result import Amount, Comparison
from mljax.jobs.compare.weighing import Candidate
from mljax.presentation.tables import Summary, Table, Title, Verdict, number, percent, span, summary

_WORDS = {
    "upstroke": "the spike's upstroke, as a factor",
    "downstroke": "its downstroke",
    "width": "its width",
    "peak_mV": "its peak, in mV",
    "offset_mV": "the offset, in mV",
    "bridge_MOhm": "the bridge, in MOhm",
    "access_factor": "the access resistance, as a factor",
    "leak_factor": "the leak's drift, as a factor",
}


def title(comparison: Comparison) -> str:
    return (
        f"From {comparison.sources['before']} to {comparison.sources['after']}, with {comparison.model.name}"
    )


def verdict(comparison: Comparison) -> Verdict:
    return Verdict(comparison.verdict, "good" if comparison.changed else "fair")


def _ends(interval: list[float]) -> str:
    return " to ".join(number(x, 2) for x in interval)


def _with_interval(one: Amount) -> str:
    return f"{number(one['value'], 2)} ({_ends(one['interval'])})"


def candidate_rows(
    candidates: Mapping[str, Candidate], others: Mapping[str, float], washout: Mapping[str, Amount]
) -> Table:
    rows = {
        kind: [number(one["factor"], 2), _ends(one["interval"]), " ".join(one["channels"])]
        + [percent(one["shift"] and one["shift"]["probability"])]
        + ([_with_interval(washout[kind])] if washout else [])
        for kind, one in candidates.items()
    }
    chances = {kind: one["probability"] for kind, one in candidates.items()}
    chances |= {"nothing but drift": others[NOTHING], "several kinds": others[SEVERAL]}
    headings = [
        "factor, if so",
        "95% interval",
        "channels",
        "as a shift",
        *["after the washout"] * bool(washout),
    ]
    ranked = sorted(chances, key=chances.__getitem__, reverse=True)
    body = [[kind, percent(chances[kind]), *rows.get(kind, [""] * len(headings))] for kind in ranked]
    return Table(["what changed", "probability", *headings], body, (0, 4))


def other_rows(comparison: Comparison) -> Table:
    found = comparison.spike | comparison.drift
    rows = [
        [words, number(found[x]["value"], 3), span(found[x]["interval"])]
        for x, words in _WORDS.items()
        if x in found
    ]
    return Table(["the change of", "estimate", "95% interval"], rows)


def recovery_rows(comparison: Comparison) -> Table | None:
    rows = [[kind, *(f"{x:g}" for x in one.values())] for kind, one in comparison.recovery.items()]
    headings = ["blocked in the fitted cell", "factor", "runs", "right", "wrong", "missed", "cannot tell"]
    return Table(headings, rows) if rows else None


@summary.register
def _shown(comparison: Comparison) -> Summary:
    kinds = candidate_rows(comparison.candidates, comparison.others, comparison.washout)
    return [
        Title(title(comparison)),
        verdict(comparison),
        kinds,
        other_rows(comparison),
        recovery_rows(comparison),
    ]
