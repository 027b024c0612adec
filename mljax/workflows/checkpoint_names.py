"""A checkpoint's name is a hash of what was asked for, spelled as the first releases spelled it.

The spelling is a stored format. A new field counts only where it is set, so that every earlier checkpoint is
still found.
"""

from collections.abc import Mapping

from mljax.batch.checkpoints import fingerprint
from mljax.methods.base import FitRequest, Method
from mljax.model.library import BUILT_IN
from mljax.objectives.chosen import neuron_of
from mljax.workflows.problems import FitProblem
from mljax.workflows.replicate import Scenario, StudyPlan

_LABELS = {
    "likelihood": "Likelihood",
    "search": "SearchSettings",
    "saem": "SaemSettings",
    "filter": "ParticleSettings",
}
_ONLY_IF_SET = ("substeps", "tracking", "gains", "curves")


def _spell(label: str, fields: Mapping[str, object]) -> str:
    entries = [
        f"{name}={_spell(_LABELS[name], x) if name in _LABELS and isinstance(x, dict) else repr(x)}"
        for name, x in fields.items()
        if x is not None or name not in _ONLY_IF_SET
    ]
    return f"{label}({', '.join(entries)})"


def _of_method(method: Method) -> str:
    settings: Mapping[str, object] = method.settings({})
    likelihood = {name: settings[name] for name in ("scheme", "innovations", "substeps", "tracking")}
    first = {"method": "direct" if settings["tracking"] else method.name, "likelihood": likelihood}
    return _spell("Settings", first | {name: settings[name] for name in ("search", "saem", "climb_first")})


def of_chunk(plan: StudyPlan, batch: tuple) -> str:
    """`batch` holds the replicates' scenarios, seeds and indices."""
    recipe = (
        f"Recipe(settings={_of_method(plan.method)}, samples={plan.samples}, substeps={plan.substeps}, "
        f"random_start={plan.method.starts_afar}, resamples={plan.resamples}, iterates={plan.iterates}"
        f"{', match_firing=True' * plan.match_firing})"
    )
    description = f"mljax.batch.study.numbered_replicate(('recipe', {recipe}),) {batch[0].space.free}"
    return fingerprint(description, batch)


def with_neuron(name: str, scenario: Scenario) -> str:
    """Before format 4, a simulated job's names left out the neuron's formulas and its temperature."""
    return fingerprint(f"{name} {scenario.truth.neuron!r} {scenario.space.held.neuron!r}", ())


def of_fit(problem: FitProblem, request: FitRequest) -> str:
    one, neuron = problem.prepared, neuron_of(request.given)
    asked = _spell("Request", {name: value for name, value in vars(request).items() if name != "method"})
    if neuron in BUILT_IN.values():
        asked = asked.replace(f", 'fit': {neuron.to_dict().get('fit')}", "")
    origins = [(trace.source, trace.sweep, trace.start, trace.checksum) for trace in one.traces]
    unseen = [(trace.voltage, trace.current, trace.dt) for trace in problem.unseen]
    description = f"{asked} {_of_method(one.method)} {origins} {problem.notes}"
    return f"{fingerprint(description, (one.series, one.free.space, unseen, problem.position))}.json"
