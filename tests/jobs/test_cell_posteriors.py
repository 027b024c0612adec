"""Groups compared on their cells' posteriors."""

import numpy as np
import pytest

from mljax.jobs.population.design.grouping import make_grouping
from mljax.jobs.population.statistics import findings

TREATED = np.arange(40) % 2
DESIGN = make_grouping({"drug": TREATED.tolist()}, ["drug"], [], {}, list(map(str, range(40)))).coded


def test_an_effect_that_a_common_prior_has_shrunk_gets_its_true_size():
    """Each cell measures its value with an error of 0.3, under a prior of sd 0.2."""
    rng, effects = np.random.default_rng(0), []
    share = 0.2**2 / (0.2**2 + 0.3**2)
    for _ in range(20):
        measured = -0.4 * TREATED + rng.normal(0, 0.1, 40) + rng.normal(0, 0.3, 40)
        cells = findings.Posteriors(*np.broadcast_arrays(share * measured, 0.3 * share**0.5, 0.0, 0.2))
        effects.append(findings._of_posteriors(cells, DESIGN).effects)
    assert np.mean([one.value for one in effects]) == pytest.approx(-0.4, abs=3 * 0.1 / 20**0.5)
    assert np.mean([one.se for one in effects]) == pytest.approx(0.1, rel=0.1)


def test_a_cell_that_is_hardly_known_hardly_counts():
    values, errors = 0.5 * TREATED + np.random.default_rng(0).normal(0, 0.1, 40), np.full(40, 0.05)
    values[0], errors[0] = 8.0, 8.0
    plain, weighed = (findings.of_values(values, DESIGN, x).effects.value[0] for x in (None, errors))
    assert plain < 0.2 and weighed == pytest.approx(0.5, abs=0.1)
