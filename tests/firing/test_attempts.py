"""Which attempts the match makes, and which one it keeps."""

import numpy as np
import pytest

from mljax.objectives import train_term
from mljax.solvers import match
from mljax.solvers.optimum import Optimum


@pytest.mark.parametrize(("cells", "at_once"), [(1, 1), (1, 2), (1, 4), (3, 2)])
def test_the_match_keeps_the_start_if_no_search_improves_on_it(monkeypatch, cells, at_once):
    """The last search is not needed, and does not count even where it was made beside another."""
    monkeypatch.setattr(train_term.Trains, "at_once", at_once)
    made = []

    def run(_, *arrays, **__):
        made.extend(numbers := arrays[-1])
        cost = np.array([5.0, 9.0, 40.0, 7.0, 1.0])[numbers]
        return match.Matched(cost[:, None], cost, cost), cost[:, None, None].repeat(8, 1)

    optima = Optimum(np.zeros((cells, 1)), None, np.zeros(cells), None, None, None)
    found = match.match(train_term.STEPS, optima, None, None, None, lambda k: np.full(cells, k), run)
    assert (found.position == 5).all() and set(found.neighbours.ravel()) == {7.0, 9.0}
    assert (4 in made) == (cells == 1 and at_once > 1)
