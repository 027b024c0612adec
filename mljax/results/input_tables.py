"""An inferred input as rows and sentences."""

from typing import TYPE_CHECKING

from mljax.results.fields import Statistic
from mljax.results.tables import Rows, number

if TYPE_CHECKING:
    from mljax.results.input_result import Inputs


def title(inputs: "Inputs") -> str:
    sweep = "" if inputs.sweep is None else f", sweep {inputs.sweep}"
    return f"The input to {inputs.model.name} in {inputs.source}{sweep}: {inputs.status}"


def _row(name: str, one: Statistic) -> list[str]:
    return [
        name,
        number(one["value"], 3),
        " to ".join(number(end, 3) for end in one["interval"]),
        one["unit"],
    ]


def statistic_rows(inputs: "Inputs") -> Rows:
    rows = [
        _row(f"{name}: {key}", one) for name, own in inputs.statistics.items() for key, one in own.items()
    ]
    return ["", "estimate", "95% interval", "unit"], rows + [_row(*pair) for pair in inputs.adjusted.items()]


def determination(inputs: "Inputs") -> list[str]:
    shares = " and ".join(f"{share:.0%} of the {name}'s" for name, share in inputs.explained.items())
    sentences = [
        f"The estimate follows {shares} variance. The measurement noise is {inputs.measurement_noise:.2g} mV."
    ]
    if inputs.error_correlation is not None:
        sentences.append(
            f"Their errors have a correlation of {inputs.error_correlation:.2f}. The nearer that is to 1, "
            "the less is known beyond their balance, and the more the estimates move against each other."
        )
    return sentences
