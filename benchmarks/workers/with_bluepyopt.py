"""BluePyOpt: NEURON with variable steps, eFEL's features, and CMA-ES in a process for each core."""

import itertools
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import efel
import numpy as np
from bluepyopt import ephys
from bluepyopt.deapext.optimisationsCMA import DEAPOptimisationCMA
from cell_task import H_REVERSAL_MV, H_SCALE_MV, H_TAU_MS, Task
from protocol import CORES

OFFSPRING = 12
MISSING_FEATURE = 20

# The deviation that counts as one: so much, plus this share of the recorded value.
ALWAYS = {"spike_count": (0.4, 0.03), "voltage_base": (2.5, 0)}
QUIET = {"steady_state_voltage_stimend": (1.0, 0), "time_constant": (2.0, 0.2)}
FIRING = {"inv_time_to_first_spike": (2.0, 0.3), "inv_last_ISI": (1.0, 0.15), "depolarized_base": (1.5, 0)}
SHAPE = {"peak_voltage": (4.0, 0), "spike_half_width": (0, 0.15), "min_AHP_values": (4.0, 0)}

SOMA = ephys.locations.NrnSeclistLocation("somatic", "somatic")
MIDDLE = ephys.locations.NrnSeclistCompLocation("soma", "somatic", 0, 0.5)


class Cylinder(ephys.morphologies.Morphology):
    """Quicker than reading a file for every sweep."""

    def __init__(self, area_um2: float) -> None:
        super().__init__()
        self.side = (area_um2 / np.pi) ** 0.5

    def instantiate(self, sim: Any, icell: Any) -> None:
        sim.neuron.h.execute("create soma[1]", icell)
        icell.soma[0].L = icell.soma[0].diam = self.side
        icell.somatic.append(sec=icell.soma[0])

    def destroy(self, sim: Any) -> None:
        pass


class Sweep(ephys.stimuli.NrnCurrentPlayStimulus):
    """A current that jumps, which the solver is told of, and the voltage to start from."""

    def __init__(self, time: np.ndarray, current: np.ndarray, first_voltage: float) -> None:
        starts = np.append(0, np.flatnonzero(np.diff(current)) + 1)
        edges = np.repeat(np.append(time[starts], time[-1]), 2)[1:-1]
        super().__init__(edges, np.repeat(current[starts], 2), MIDDLE)
        self.first_voltage = float(first_voltage)

    def instantiate(self, sim: Any, icell: Any) -> None:
        super().instantiate(sim, icell)
        sim.neuron.h.v_init = self.first_voltage


def make_cell(task: Task) -> Any:
    def parameter(name: str, **options: Any) -> Any:
        in_neuron = "cm" if name == "capacitance" else f"{name}_minimal"
        return ephys.parameters.NrnSectionParameter(name, param_name=in_neuron, locations=[SOMA], **options)

    free = [
        parameter(
            name,
            bounds=(0, 1),
            value_scaler=SimpleNamespace(scale=lambda x, *_, one=one, **__: one.at(x["value"])),
        )
        for name, one in task.ranges().items()
    ]
    held = {"e_h": H_REVERSAL_MV, "k_h": H_SCALE_MV, "tau_h": H_TAU_MS}
    fixed = [parameter(name, value=value, frozen=True) for name, value in held.items()]
    channels = ephys.mechanisms.NrnMODMechanism("minimal", suffix="minimal", locations=[SOMA])
    return ephys.models.CellModel(
        "cell", morph=Cylinder(task.area_um2), mechs=[channels], params=free + fixed
    )


def make_protocols(task: Task, currents: np.ndarray, first_voltages: np.ndarray) -> dict[str, Any]:
    return {
        str(k): ephys.protocols.SweepProtocol(
            str(k), [Sweep(task.time, *sweep)], [ephys.recordings.CompRecording(str(k), MIDDLE, "v")]
        )
        for k, sweep in enumerate(zip(currents, first_voltages, strict=True))
    }


class Features:
    """A fitness calculator that asks eFEL for all of a sweep's features in one call."""

    def __init__(self, task: Task) -> None:
        differs = np.ptp(task.currents, axis=0) > np.ptp(task.currents, axis=0).max() / 2
        first = differs.argmax()
        last = first + np.append(differs[first:], False).argmin() - 1
        self.step = {"stim_start": [task.time[first]], "stim_end": [task.time[last]]}
        efel.set_setting("Threshold", min(-20.0, (task.threshold + task.peak) / 2))
        efel.set_setting("strict_stiminterval", True)
        self.wanted = {}
        for k, voltage in enumerate(task.voltages):
            fires = self._measure(task.time, voltage, ALWAYS)["spike_count"] > 0
            kinds = ALWAYS | (FIRING | SHAPE if fires else QUIET)
            found = self._measure(task.time, voltage, kinds).items()
            self.wanted[str(k)] = {
                name: (x, kinds[name][0] + kinds[name][1] * abs(x)) for name, x in found if x is not None
            }
        names = [f"{k} {name}" for k, features in self.wanted.items() for name in features]
        self.objectives = [SimpleNamespace(name=name) for name in names]

    def _measure(self, time: Any, voltage: Any, names: Any) -> dict[str, Any]:
        trace = {"T": np.asarray(time), "V": np.asarray(voltage)} | self.step
        return efel.get_mean_feature_values([trace], list(names), raise_warnings=False)[0]

    def calculate_scores(self, responses: dict[str, Any]) -> dict[str, float]:
        scores = {}
        for k, features in self.wanted.items():
            found = (
                self._measure(responses[k]["time"], responses[k]["voltage"], features) if responses[k] else {}
            )
            for name, (wanted, deviation) in features.items():
                missing = found.get(name) is None or np.isnan(found[name])
                scores[f"{k} {name}"] = MISSING_FEATURE if missing else abs(found[name] - wanted) / deviation
        return scores


def make_evaluator(task: Task) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(Path(__file__).with_name("minimal_cell.mod"), folder)
        subprocess.run(
            [Path(sys.executable).with_name("nrnivmodl")], cwd=folder, check=True, capture_output=True
        )
        simulator = ephys.simulators.NrnSimulator(cvode_active=True, mechanisms_directory=folder)
        simulator.mechanisms_directory = None  # they are loaded now
    protocols = make_protocols(task, task.currents, task.voltages[:, 0])
    return ephys.evaluators.CellEvaluator(
        make_cell(task),
        list(task.ranges()),
        protocols,
        Features(task),
        isolate_protocols=False,
        sim=simulator,
    )


def evaluate(shares: list[float]) -> list[float]:
    return EVALUATOR.evaluate_with_lists(shares)


def predict(shares: np.ndarray) -> np.ndarray:
    protocols = make_protocols(TASK, TASK.test_currents, TASK.test_first_voltages).values()
    responses = EVALUATOR.run_protocols(protocols, EVALUATOR.param_dict(list(shares))).values()
    return np.array([np.interp(TASK.time, one["time"], one["voltage"]) for one in responses])


def search(pool: Any) -> None:
    def on_all_cores(_: Any, candidates: list[Any]) -> list[list[float]]:
        scores = pool.map(evaluate, [np.clip(one, 0, 1).tolist() for one in candidates], chunksize=1)
        TASK.record(np.sum(scores, axis=1), np.clip(candidates, 0, 1))
        return scores

    # A run that has converged is followed by another.
    for seed in itertools.takewhile(lambda _: not TASK.is_over(), itertools.count(1)):
        centre = [[0.5] * len(TASK.ranges())] if seed == 1 else None
        optimiser = DEAPOptimisationCMA(
            EVALUATOR, seed=seed, offspring_size=OFFSPRING, centroids=centre, map_function=on_all_cores
        )
        optimiser.run(max_ngen=300, terminator=SimpleNamespace(is_set=TASK.is_over))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    TASK = Task()
    EVALUATOR = make_evaluator(TASK)
    with multiprocessing.get_context("fork").Pool(CORES) as workers:
        search(workers)
    TASK.answer(predict)
