"""A design in numbers, as the mixed model takes it: the covariates, the nesting, and the random slopes."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from mljax.jobs.population.design.covariates import Covariate
from mljax.jobs.population.statistics.mixed_model import Slope


class CodedDesign(NamedTuple):
    matrix: np.ndarray  # (rows, terms)
    units: dict[str, np.ndarray]  # each row's unit at each level, from the outermost to the rows themselves
    covariates: Sequence[Covariate]

    @property
    def slopes(self) -> dict[str, Slope]:
        """For each effect that the design can show to vary, under a name such as "drug by animal"."""
        levels = list(self.units.values())
        return {
            f"{covariate.name} by {name}": Slope(k, _contrasts(covariate))
            for k, name in enumerate(list(self.units)[:-1])
            for covariate in self.covariates
            if _can_vary(covariate, levels[k], levels[k + 1])
        }

    def of_rows(self, kept: np.ndarray) -> "CodedDesign | None":
        """`kept` is a mask. None if those rows do not allow the comparison."""
        if kept.sum() < 2:
            return None
        units = without_twins({name: numbered(level[kept].tolist()) for name, level in self.units.items()})
        matrix = self.matrix[kept]
        if are_confounded(matrix) or not (spare_units(matrix, list(units.values())) > 0).all():
            return None
        covariates = [one._replace(values=np.array(one.values)[kept].tolist()) for one in self.covariates]
        return CodedDesign(matrix, units, covariates)


def numbered(keys: Sequence[Hashable]) -> np.ndarray:
    """From 0, in order of first appearance."""
    numbers = dict[Hashable, int]()
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def without_twins(units: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A level whose units each hold just one of the next level cannot be told from it, and is left out."""
    counts = [level.max() for level in units.values()]
    return {name: level for k, (name, level) in enumerate(units.items()) if counts[k] not in counts[k + 1 :]}


def _rank_within(matrix: np.ndarray, units: np.ndarray) -> int:
    """Of the covariates together with a constant for each unit."""
    sizes = np.bincount(units)
    means = np.zeros((len(sizes), matrix.shape[1]))
    np.add.at(means, units, matrix / sizes[units, None])
    scaled = (matrix - means[units]) / np.maximum(np.abs(matrix).max(0, initial=0), 1e-300)
    return len(sizes) + (int(np.linalg.matrix_rank(scaled, tol=1e-9)) if matrix.size else 0)


def are_confounded(matrix: np.ndarray) -> bool:
    return _rank_within(matrix, np.zeros(len(matrix), int)) <= matrix.shape[1]


def spare_units(matrix: np.ndarray, units: Sequence[np.ndarray]) -> np.ndarray:
    """The degrees of freedom that the covariates leave for each level's variance."""
    return np.diff([_rank_within(matrix, level) for level in (np.zeros(len(matrix), int), *units)])


def _can_vary(covariate: Covariate, units: np.ndarray, inner: np.ndarray) -> bool:
    """The effect must show in several units, and their `inner` ones must leave scatter to judge it by."""
    values, terms = covariate.values, len(covariate.terms)
    distinct = Counter(unit for unit, _ in set(zip(units.tolist(), values, strict=True)))
    comparisons = sum(min(count - 1, terms) for count in distinct.values())
    measured = len(set(zip(inner.tolist(), values, strict=True)))
    return comparisons > terms and measured > len(distinct) + comparisons


def _contrasts(covariate: Covariate) -> np.ndarray:
    """Their variance is that of the difference between two groups, or between a trend's two ends."""
    if not covariate.levels:
        values = np.array(covariate.values, float)
        return (values[:, None] - values.mean()) / np.ptp(values)
    groups = numbered(covariate.values)
    return helmert(groups.max() + 1).T[groups] / np.sqrt(2)
