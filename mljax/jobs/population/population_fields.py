"""The types of the plain dicts in a population's result."""

from typing import TypedDict

from mljax.jobs.compare.weighing import Candidate


class Effect(TypedDict):
    value: float
    se: float
    interval: list[float]
    p: float
    p_adjusted: float
    df: float


class Block(TypedDict):
    changed: str | None
    verdict: str
    candidates: dict[str, Candidate]
    others: dict[str, float]
    cells: dict[str, str | None]


class PoorCell(TypedDict):
    row: int
    name: str
    reason: str


class Reanalysis(TypedDict):
    """A population without some of its rows. Where the others do not allow the comparison, it is empty."""

    rows: list[int]
    names: list[str]
    typical: dict[str, float]
    effects: dict[str, dict[str, Effect]]
    recorded_effects: dict[str, dict[str, Effect]]
    rejected: int | None  # how many of the others' residuals reject the model, if they were tested again
