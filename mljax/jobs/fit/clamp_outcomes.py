"""What a fit says of its sweeps in voltage clamp: how well it follows them, and what they added."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jax import Array

from mljax.errors import InputError
from mljax.jobs.fit import cautions
from mljax.jobs.fitted.clamping import scored
from mljax.jobs.fitted.fit_fields import ClampRecord
from mljax.jobs.fitted.fit_result import Fit, cell_of
from mljax.methods.base import Matched
from mljax.model.roles import AUXILIARY
from mljax.objectives.space import Space
from mljax.recordings.trace import Trace

_NOTICEABLE_DROP_MV = 10.0


def _narrowing(matched: Matched, space: Space) -> dict[str, float]:
    """Each standard error as a share of that without the clamp. A conductance is taken in nS."""
    if matched.without_clamp is None or matched.covariance is None:
        return {}
    in_ns = np.eye(len(space.free)) - np.outer(space.with_role("conductance"), space.among(("gain",)))
    both, alone = ((in_ns @ x @ in_ns.T).diagonal() for x in (matched.covariance, matched.without_clamp))
    shares = zip(space.free, np.sqrt(both / alone).tolist(), strict=True)
    return {name: share for name, share in shares if name == "gain" or name not in AUXILIARY}


def _warnings(fit: Fit, record: ClampRecord, currents: Sequence[Array | np.ndarray]) -> Iterator[str]:
    if record["fitted"]["grade"] == "poor":
        yield (
            "The model does not follow the clamp's currents, so its estimates say little about the cell. "
            "Look at the report's traces, and try another --model or more --starts. A fast current "
            "needs a shorter --settling."
        )
    access = fit.auxiliary["access_MOhm"]["value"] if "access_MOhm" in fit.auxiliary else 0.0
    if (drop := access * max(np.abs(x).max(initial=0) for x in currents) / 1000) > _NOTICEABLE_DROP_MV:
        yield (
            f"The access resistance takes up to {drop:.0f} mV of the command. The fit allows for that, but "
            "its potentials are then only as good as that resistance."
        )
    if "landmarks" not in fit.settings:
        yield from cautions.undetermined(fit, "Use a command that reaches other voltages")


def with_clamp_record(fit: Fit, traces: Sequence[Trace], matched: Matched, space: Space) -> Fit:
    if not traces or fit.status == "failed":
        return fit
    try:
        scores, views = scored(fit, cell_of(fit), traces)
    except InputError as error:
        return replace(fit, warnings=[*fit.warnings, str(error)])
    record: ClampRecord = {
        "holding_mV": float(traces[0].voltage[0]),
        "fitted": scores,
        "narrowing": _narrowing(matched, space),
    }
    currents = [view["recorded"][view["counted"]] for view in views]
    fit = replace(fit, clamp=record, clamp_views=views)
    return replace(fit, warnings=[*fit.warnings, *_warnings(fit, record, currents)])
