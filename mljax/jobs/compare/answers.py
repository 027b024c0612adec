"""What the hypotheses' probabilities say, in sentences."""

from collections.abc import Mapping

from mljax.choices import NOTHING, SEVERAL
from mljax.jobs.compare.weighing import Candidate, is_shifted
from mljax.presentation.tables import number

RIVAL = 0.1  # the probability from which a kind is worth naming, and settling


def _ends(interval: list[float], form: str = "") -> str:
    return " to ".join(format(x, form) if form else number(x, 2) for x in interval)


def _named(kind: str, one: Candidate) -> str:
    size = f"{number(one['factor'], 2)} of what it was (95% interval {_ends(one['interval'])})"
    if (shift := one["shift"]) and is_shifted(one):
        return (
            f"The {kind} current changed. A shift of its gating by {shift['mV']:+.1f} mV (95% interval "
            f"{_ends(shift['interval'], '+.1f')}) serves better than a change of its conductance to {size}."
        )
    return f"The {kind} current {'fell' if one['factor'] < 1 else 'rose'} to {size}."


def verdict_of(changed: str | None, candidates: Mapping[str, Candidate], others: Mapping[str, float]) -> str:
    if changed == NOTHING:
        return (
            "Drift explains the difference. A change that these sweeps hardly bring out may still be hidden."
        )
    if changed is not None:
        return _named(changed, candidates[changed])
    if others[SEVERAL] > 0.5:
        return "Cannot tell: the cell changed, but no single kind of current explains that."
    chances = {f"the {kind} current": one["probability"] for kind, one in candidates.items()}
    chances |= {"nothing but drift": others[NOTHING], "several currents": others[SEVERAL]}
    ranked = sorted(chances, key=chances.__getitem__, reverse=True)
    rivals = [f"{x} ({chances[x]:.0%})" for k, x in enumerate(ranked) if k < 2 or chances[x] >= RIVAL]
    return f"Cannot tell between {', '.join(rivals[:-1])} and {rivals[-1]}."
