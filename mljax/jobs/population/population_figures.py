"""The figures of a population: its effects, its cells, each group's f-I curve, and the shrinkage."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mljax.features.names import PROPERTIES
from mljax.jobs.fitted.fit_result import Fit, value_of
from mljax.jobs.fitted.fit_tables import runs_free
from mljax.jobs.population.design.coded_design import numbered
from mljax.jobs.population.design.covariates import label_of_value
from mljax.jobs.population.design.nesting import CELL
from mljax.jobs.population.design.varying import OF_THE_RIG
from mljax.jobs.population.population_result import Population
from mljax.jobs.population.population_words import LEVEL, unit_of
from mljax.jobs.score.prediction_figures import rate_curves
from mljax.presentation.canvas import GUIDE, MODEL, RECORDED, SECOND, literal, panels
from mljax.recordings.step_series import find_step_series

_COLOURS = (MODEL, SECOND, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", RECORDED, "#7f3c8d")
_PANELS, _PROPERTY_PANELS = 12, 9
_MOST_SHRINKAGE = 0.7
_LABELLED = 30  # more animals than this go unnamed on an axis


class _Curve(NamedTuple):
    currents: np.ndarray
    rates: np.ndarray  # (2, currents): of the recording and of the model


def _colour(k: int) -> str:
    return _COLOURS[k % len(_COLOURS)]


def _groups(population: Population) -> dict[str, np.ndarray]:
    """Each group's rows. A numeric column with many values is cut at its median."""
    columns = []
    for name in population.by:
        values = population.table[name]
        if isinstance(values[0], str):
            columns.append(list(map(str, values)))
        elif len(set(values)) <= 4:
            columns.append([f"{name} {label_of_value(value)}" for value in values])
        else:
            middle = float(np.median(sorted(set(values))))
            columns.append(
                [f"{name} {'above' if float(x) > middle else 'up to'} {middle:.3g}" for x in values]
            )
    if len(set(zip(*columns, strict=True))) > len(_COLOURS):
        columns = columns[:1]
    labels = [", ".join(row) for row in zip(*columns, strict=True)] or ["all cells"] * len(population.cells)
    return {label: np.flatnonzero(np.array(labels) == label) for label in dict.fromkeys(labels)}


def _forest(axis: Axes, population: Population, names: Sequence[str]) -> None:
    are_recorded = names[0] in PROPERTIES and bool(population.recorded_effects)
    leading = population.recorded_effects if are_recorded else population.effects
    series = [(term, found, _colour(k)) for k, (term, found) in enumerate(leading.items())]
    if are_recorded:
        modelled = {term: x for term, x in population.effects.items() if x.keys() & PROPERTIES}
        series += [(f"{term}, in the models", x, GUIDE) for term, x in modelled.items()]
    for k, (label, found, colour) in enumerate(series):
        axis.plot([], [], "o-", color=colour, label=literal(label))
        for row, effect in ((row, found[name]) for row, name in enumerate(names) if name in found):
            height, face = row + 0.7 * ((k + 0.5) / len(series) - 0.5), effect["p_adjusted"] < LEVEL
            axis.plot(effect["interval"], [height] * 2, color=colour)
            axis.plot(effect["value"], height, "o", color=colour, markerfacecolor=colour if face else "white")
    axis.axvline(0, color=RECORDED, linewidth=0.7)
    axis.set_yticks(range(len(names)), [PROPERTIES.get(name, name).split(" (")[0] for name in names])
    axis.set_ylim(len(names) - 0.5, -0.5)


def _effects(population: Population, names: Sequence[str]) -> Figure:
    """A panel for each unit."""
    by_unit = defaultdict(list)
    for name in names:
        unit = unit_of(population, name) or PROPERTIES.get(name, "").partition(" (")[2][:-1] or "no unit"
        by_unit["on the logarithm" if name in population.logged else f"({unit})"].append(name)
    row = 0.14 + 0.08 * (len(population.effects) * (1 + (names[0] in PROPERTIES)))
    heights = [row * len(own) + 0.1 for own in by_unit.values()]
    figure, axes = panels(len(heights), 1, min(sum(heights) + 0.6 * len(heights) + 0.5, 40), heights=heights)
    for axis, (unit, own) in zip(axes, by_unit.items(), strict=True):
        _forest(axis, population, own)
        axis.set_xlabel(f"effect {unit}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return figure


def _most_telling(population: Population) -> list[str]:
    """The properties and then the parameters, each from the smallest p.

    Values that come mostly from their group's mean would show a difference whether there is one or not.
    """
    borrowed = [name for name, share in population.shrinkage.items() if share > _MOST_SHRINKAGE]

    def rank(name: str) -> float:
        effects = population.recorded_effects if name in population.recorded else population.effects
        return min((found[name]["p"] for found in effects.values() if name in found), default=1.0)

    names = [x for x in population.recorded | population.spread if x not in (*OF_THE_RIG, *borrowed)]
    properties = sorted((name for name in names if name in PROPERTIES), key=rank)[:_PROPERTY_PANELS]
    return [*properties, *sorted((name for name in names if name not in PROPERTIES), key=rank)][:_PANELS]


def _places(population: Population, groups: dict[str, np.ndarray]) -> tuple[np.ndarray, list[str]]:
    """Each row's place along the axis: by its animal, and beside that by its group. Also the labels."""
    member = np.zeros(len(population.cells), int)
    for k, rows in enumerate(groups.values()):
        member[rows] = k
    outer = [name for name in population.within if name != CELL][:1]
    units = np.array(population.table[outer[0]]) if outer else np.array(list(groups))[member]
    labels = sorted(dict.fromkeys(units.tolist()), key=lambda unit: member[units == unit].mean())
    places = np.zeros(len(member))
    for k, unit in enumerate(labels):
        rows = np.flatnonzero(units == unit)
        ranks = np.argsort(np.argsort(member[rows], stable=True))
        places[rows] = k + 0.6 * ((ranks + 0.5) / len(rows) - 0.5)
    return places, labels


def _cells(population: Population, names: Sequence[str]) -> Figure:
    groups = _groups(population)
    (places, labels), poor = _places(population, groups), [one["row"] for one in population.poor]
    nesting = list(zip(*(population.table[name] for name in population.within), strict=True))
    cells = numbered(nesting) if "recording" in population.spreads else np.zeros(0, int)
    columns = min(len(names), 2 if len(labels) > 8 else 3)
    rows = -(-len(names) // columns)
    figure, axes = panels(rows, columns, 1.5 + 1.9 * rows, used=len(names))
    for place, (axis, name) in enumerate(zip(axes, names, strict=True)):
        values = np.array(
            population.recorded.get(name) or [value_of(fit, name) for fit in population.cells], float
        )
        for cell in np.unique(cells):
            axis.plot(places[cells == cell], values[cells == cell], color=GUIDE, linewidth=0.5)
        for k, (label, own) in enumerate(groups.items()):
            axis.plot(places[own], values[own], "o", color=_colour(k), markersize=4, label=literal(label))
        if poor:
            axis.plot(
                places[poor], values[poor], "o", color=RECORDED, fillstyle="none", ms=9, label="poor fit"
            )
        unit = unit_of(population, name)
        axis.set_title(PROPERTIES.get(name) or f"{name} ({unit})".removesuffix(" ()"), fontsize="medium")
        shown = labels * (len(labels) <= _LABELLED)
        texts = [literal(label) * (place >= len(names) - columns) for label in shown]
        axis.set_xticks(range(len(shown)), texts, rotation=90 * (len("".join(texts)) > 24), fontsize="small")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=5, frameon=False)
    return figure


def _curve(fit: Fit) -> _Curve | None:
    """From the unseen sweeps if there are any, and else from the fitted ones."""
    if not runs_free(fit):
        return None
    if fit.prediction and fit.prediction.sweeps and fit.prediction.sweeps[0]["current"] is not None:
        currents, (recorded, *runs) = rate_curves(fit.prediction)
        return _Curve(currents, np.array([recorded, np.median(runs, 0)]))
    if not (steps := find_step_series(fit.traces)) or "sweeps" not in fit.firing:
        return None
    sweeps = [fit.firing["sweeps"][level.place] for level in steps.levels]
    counts = np.array([(one["recording"]["spikes"], one["model"]["spikes"]) for one in sweeps]).T
    return _Curve(
        np.array([level.current for level in steps.levels]), 1000 * counts / (steps.stop - steps.start)
    )


def _mean_curve(curves: Sequence[_Curve]) -> _Curve:
    """Over the currents that most of the cells were given."""
    low, high = np.median([(one.currents[0], one.currents[-1]) for one in curves], axis=0)
    grid = np.linspace(low, high, 120)
    each = [[np.interp(grid, x.currents, rates, np.nan, np.nan) for rates in x.rates] for x in curves]
    return _Curve(grid, np.ma.masked_invalid(each).mean(0).filled(np.nan))


def _rates(population: Population, curves: Sequence[_Curve | None]) -> Figure:
    groups = _groups(population)
    rows = -(-(len(groups) + 1) // 3)
    figure, (*axes, last) = panels(rows, 3, 0.7 + 2.9 * rows, used=len(groups) + 1, sharex=True, sharey=True)
    for k, (axis, (label, members)) in enumerate(zip(axes, groups.items(), strict=True)):
        own = [curve for row in members if (curve := curves[row])]
        axis.set_title(f"{literal(label)}: {len(own)} cells", fontsize="medium")
        for curve in own:
            axis.plot(curve.currents, curve.rates[0], color=_colour(k), linewidth=0.5, alpha=0.35)
        for where in (axis, last) * bool(own):
            mean = _mean_curve(own)
            where.plot(mean.currents, mean.rates[0], color=_colour(k), linewidth=2)
            where.plot(mean.currents, mean.rates[1], "--", color=_colour(k) if where is last else RECORDED)
    last.set_title("the means together", fontsize="medium")
    firing = np.concatenate([curve.currents[curve.rates.max(0) > 0] for curve in curves if curve])
    if len(set(firing)) > 1:
        last.set_xlim(left=max(last.get_xlim()[0], firing.min() - np.ptp(firing) / 3))
    figure.supxlabel(
        f"injected current ({population.cells[0].traces[0].current_unit or 'units'})", fontsize="medium"
    )
    figure.supylabel("spikes a second", fontsize="medium")
    return figure


def _counts(population: Population) -> Figure:
    figure, (axis,) = panels(1, 1, 3.6)
    counts = np.array(
        [(x.firing["recording"]["spikes"], x.firing["model"]["spikes"]) for x in population.cells]
    )
    axis.axline((0, 0), slope=1, color=GUIDE, linewidth=0.7)
    for k, (label, rows) in enumerate(_groups(population).items()):
        pairs, cells = np.unique(counts[rows], axis=0, return_counts=True)
        sizes = 400 * cells / max(len(rows), 20)
        axis.scatter(pairs[:, 0], pairs[:, 1], sizes, _colour(k), alpha=0.5, label=literal(label))
    axis.set(xlabel="spikes in the recording", ylabel="spikes in the model")
    axis.legend(frameon=False)
    return figure


def _shrinkage(population: Population) -> Figure:
    shares = dict(sorted(population.shrinkage.items(), key=lambda pair: pair[1]))
    figure, (axis,) = panels(1, 1, 3.2)
    axis.bar(list(shares), 100 * np.array(list(shares.values())), color=MODEL)
    axis.tick_params("x", labelrotation=90 * (len(shares) > 10), labelsize="small")
    margin = max(0, 10 - len(shares)) / 2 + 0.7
    axis.set(ylabel="shrinkage (%)", ylim=(0, 100), xlim=(-margin, len(shares) - 1 + margin))
    return figure


def draw(population: Population) -> dict[str, Figure]:
    effects = [*population.recorded_effects.values(), *population.effects.values()]
    tested = list(dict.fromkeys(name for found in effects for name in found))
    kinds = {
        "property_effects": [name for name in tested if name in PROPERTIES],
        "parameter_effects": [name for name in tested if name not in PROPERTIES],
    }
    drawn = {kind: _effects(population, names) for kind, names in kinds.items() if names}
    if names := _most_telling(population):
        drawn["cells"] = _cells(population, names)
    if any(curves := list(map(_curve, population.cells))):
        drawn["group_rates"] = _rates(population, curves)
    elif runs_free(population.cells[0]):
        drawn["counts"] = _counts(population)
    return drawn | ({"shrinkage": _shrinkage(population)} if population.shrinkage else {})
