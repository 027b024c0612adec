"""The linear mixed model, against dense algebra and the analysis of variance."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from mljax.jobs.population.design.grouping import make_grouping
from mljax.jobs.population.statistics import findings, joint_model
from mljax.jobs.population.statistics.inference import holm, law_of_observed
from mljax.jobs.population.statistics.mixed_model import MixedModel, NormalPriors, Quadratics
from mljax.jobs.population.statistics.odd_cells import odd_rows


def nested(rng, animals, cells, treated):
    animal = np.repeat(np.arange(animals), cells)
    values = rng.normal(size=animals)[animal] + 0.5 * rng.normal(size=len(animal))
    return values + treated(animal), treated(animal)[:, None] * 1.0, [animal, np.arange(len(animal))]


@pytest.mark.parametrize("seed", range(3))
def test_the_criterion_and_the_estimates_are_those_of_dense_algebra(seed):
    """Three levels of unequal sizes, with correlated errors and one parameter that is common."""
    rng, count, varies = np.random.default_rng(seed), 14, np.array([True, False, True])
    cell = np.sort(np.r_[np.arange(8), rng.integers(8, size=6)])
    units, covariates = [cell // 3, cell, np.arange(count)], rng.normal(size=(count, 2))
    roots, seen = rng.normal(size=(count, 3, 5)), rng.normal(size=(count, 3))
    information, variances, centre = roots @ roots.mT, rng.random((3, 2)), rng.normal(size=(count, 3))
    errors = np.linalg.inv(information)
    heights = [stats.multivariate_normal.logpdf(*x) for x in zip(seen, centre, errors, strict=True)]
    rows = Quadratics(centre, np.array(heights), np.matvec(information, seen - centre), information)
    model = MixedModel(rows, covariates, units, varies, np.zeros(3), NormalPriors(*np.zeros((2, 7))))

    chosen = np.eye(3)[:, varies]
    design = np.hstack([np.tile(np.eye(3), (count, 1)), np.kron(covariates, chosen)])
    between = sum(
        np.kron(np.equal.outer(level, level), chosen @ np.diag(variance) @ chosen.T)
        for level, variance in zip(units, variances, strict=True)
    )
    whole = between + linalg.block_diag(*errors)
    weights = design.T @ np.linalg.inv(whole)
    best = np.linalg.solve(weights @ design, weights @ seen.ravel())
    height = stats.multivariate_normal.logpdf(seen.ravel(), design @ best, whole)

    assert model.criterion(variances, restricted=False)[0] == pytest.approx(height)
    restricted, found = model.criterion(variances, restricted=True)
    assert restricted == pytest.approx(height - np.linalg.slogdet(weights @ design)[1] / 2)
    np.testing.assert_allclose(model.marginal(variances).covariance(), np.linalg.inv(weights @ design), 1e-6)
    predicted = design @ best + between @ np.linalg.solve(whole, seen.ravel() - design @ best)
    np.testing.assert_allclose(found.rows.ravel(), predicted, atol=1e-8)
    doubt = (between - between @ np.linalg.solve(whole, between)).reshape(count, 3, count, 3)
    np.testing.assert_allclose(model.row_covariances(variances), np.einsum("iaib->iab", doubt), atol=1e-8)
    slopes = optimize.approx_fprime(
        variances.ravel(), lambda x: model.criterion(x.reshape(3, 2), restricted=True)[0], 1e-7
    )
    np.testing.assert_allclose((found.squares - found.traces).ravel() / 2, slopes, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_an_effect_between_six_animals_is_the_t_test_of_their_means(seed):
    values, covariates, units = nested(np.random.default_rng(seed), 6, 5, lambda animal: animal % 2)
    effect, means = law_of_observed(values, covariates, units).effects, values.reshape(6, 5).mean(1)
    test = stats.ttest_ind(means[1::2], means[::2])
    assert (effect.degrees.item(), effect.p().item()) == pytest.approx((4, test.pvalue), rel=0.01)
    np.testing.assert_allclose(effect.interval().ravel(), test.confidence_interval(), atol=0.01)


def test_a_paired_effect_is_the_paired_t_test():
    values, covariates, units = nested(np.random.default_rng(0), 7, 2, lambda x: np.arange(len(x)) % 2)
    effect = law_of_observed(values, covariates, units).effects
    expected = stats.ttest_rel(values[1::2], values[::2]).pvalue
    assert (effect.degrees.item(), effect.p().item()) == pytest.approx((6, expected), rel=0.01)


def test_false_effects_are_rare_with_six_animals_of_unequal_size():
    rng, animal = np.random.default_rng(0), np.repeat(np.arange(6), [2, 7, 3, 9, 5, 4])
    treated, found, naive = animal % 2, [], []
    for _ in range(400):
        values = 0.8 * rng.normal(size=6)[animal] + rng.normal(size=30)
        found.append(
            law_of_observed(values, treated[:, None] * 1.0, [animal, np.arange(30)]).effects.p().item()
        )
        naive.append(stats.ttest_ind(values[treated == 1], values[treated == 0]).pvalue)
    # Three standard errors of a share of 5% in 400.
    assert np.mean(np.less(found, 0.05)) == pytest.approx(0.05, abs=0.033)
    assert np.mean(np.less(naive, 0.05)) > 0.15


def found_in(count, table, simulated):
    """The share of so many experiments with p below 0.05."""
    rows = list(map(str, table["animal"]))
    design = make_grouping({k: list(x) for k, x in table.items()}, ["drug"], ["animal"], {}, rows).coded
    return np.mean([findings.of_values(simulated(), design).effects.p()[0] < 0.05 for _ in range(count)])


@pytest.mark.parametrize("paired", [False, True])
def test_an_effect_that_varies_between_animals_gives_no_false_findings(paired):
    rng, rows = np.random.default_rng(0), np.arange(36)
    table = {"animal": rows // 6, "drug": rows % 2, "cell": rows // (1 + paired)}

    def simulated():
        own = rng.normal(size=(2, 6))[:, table["animal"]]
        return (
            own[0]
            + 1.5 * own[1] * table["drug"]
            + rng.normal(size=36)[table["cell"]]
            + rng.normal(size=36) / 2
        )

    assert found_in(200, table, simulated) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)


@pytest.mark.parametrize("seed", range(6))
def test_animals_that_hardly_differ_still_get_the_t_test_of_their_means(seed):
    """Their variance is then often estimated as 0."""
    rng, animal = np.random.default_rng(seed), np.arange(24) // 4
    values = 0.1 * rng.normal(size=6)[animal] + rng.normal(size=24) + animal % 2
    effect, means = (
        law_of_observed(values, animal[:, None] % 2.0, [animal, np.arange(24)]).effects,
        values.reshape(6, 4).mean(1),
    )
    assert effect.p().item() == pytest.approx(stats.ttest_ind(means[1::2], means[::2]).pvalue, rel=0.02)


def test_a_normal_population_seldom_has_an_odd_cell():
    rng = np.random.default_rng(0)
    alarms = sum(bool(odd_rows(dict(enumerate(rng.normal(size=(5, 24)))))) for _ in range(1000))
    assert alarms < 10 + 3 * np.sqrt(10)
    assert odd_rows({"x": np.r_[rng.normal(size=22), 9, 9.5]}) == {22: ["x"], 23: ["x"]}


def test_holms_adjustment():
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.6, 0.03])), [0.09, 0.04, 0.6, 0.09])


def test_an_absurd_curvature_is_tamed_and_keeps_its_maximum():
    rng = np.random.default_rng(0)
    roots, top = rng.normal(size=(3, 4, 4)) * [1e4, 1e2, 1, 1], rng.normal(size=(3, 4))
    information, errors = roots @ roots.mT, np.array([0.01, 0.1, 0.01, 0.02])
    rows = Quadratics(0 * top, np.zeros(3), np.matvec(information, top), information)
    tamed = joint_model._no_sharper_than(rows, errors)
    doubt = np.linalg.inv(tamed.information)
    np.testing.assert_allclose(doubt, np.linalg.inv(information) + np.diag(errors**2), rtol=0.01, atol=1e-3)
    np.testing.assert_allclose(np.matvec(doubt, tamed.gradient), top, atol=0.01)
