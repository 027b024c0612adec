"""Table 4 of Ditlevsen & Samson (2014). It lists I as 4.4; the text, which we follow, has 4.5."""

from mljax.jobs.study.study_fields import DesignRecord
from mljax.methods.catalogue import Settings
from mljax.model.library import MORRIS_LECAR
from mljax.model.library.morris_lecar import PAPER, PAPER_FREE
from mljax.model.neuron import Neuron

DESIGN = {"duration_ms": 200.0, "dt_ms": 0.1, "first_voltage": -26.0, "first_gate": 0.2}

_ROWS = {
    "complete": {
        "mean": (0.101, 0.219, 0.411, 0.996, -83.20, 0.040, 121.97, 4.539),
        "rmse": (0.017, 0.019, 0.041, 0.019, 7.61, 0.001, 8.50, 0.560),
    },
    "saem": {
        "mean": (0.090, 0.225, 0.464, 1.003, -78.622, 0.041, 119.677, 4.060),
        "rmse": (0.021, 0.024, 0.144, 0.017, 9.459, 0.013, 10.218, 1.028),
    },
}


def table_4(
    neuron: Neuron, truth: dict[str, float], design: DesignRecord, settings: Settings
) -> dict[str, dict[str, float]]:
    """The paper's mean and RMSE by parameter; empty unless the study has the paper's design."""
    if neuron != MORRIS_LECAR or truth != PAPER.to_dict() or design != DESIGN:
        return {}
    rows = _ROWS["complete" if settings["method"] == "complete" else "saem"]
    return {name: {"mean": rows["mean"][k], "rmse": rows["rmse"][k]} for k, name in enumerate(PAPER_FREE)}
