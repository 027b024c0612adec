"""Estimate the parameters of a stochastic conductance-based neuron from its membrane potential.

The names in `__all__` are the public interface; the modules behind them are not. Each is imported
on first use, so that reading a file or asking for `--help` does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING

from mljax import provenance  # noqa: F401  # hashes the source now, before anyone can edit it
from mljax.errors import InputError, OptionError
from mljax.version import __version__

if TYPE_CHECKING:
    from mljax.api.configuring import configure
    from mljax.api.designs import Design
    from mljax.api.filtering import filter
    from mljax.api.fitting import fit
    from mljax.api.inferring import inputs
    from mljax.api.inspecting import figures, profile, write_report
    from mljax.api.measuring import measure
    from mljax.api.options import Options
    from mljax.api.planning import Experiment, power
    from mljax.api.populations import population
    from mljax.api.predicting import export, predict
    from mljax.api.pure import Estimate, NoisyEstimate, estimate, log_likelihood, replicate
    from mljax.api.simulating import simulate
    from mljax.api.studying import study
    from mljax.model.densities import euler_transition
    from mljax.model.formats.model_files import neuron
    from mljax.model.kinetics import FormulaGate, MorrisLecarGate, Rate, RateGate, SigmoidGate
    from mljax.model.library.morris_lecar import PAPER, TURTLE, Parameters
    from mljax.model.neuron import Neuron
    from mljax.model.parts import Channel, FitDefaults, Guess, Load, Parameter, Pool, Prior, Protocol, Synapse
    from mljax.model.values import Values
    from mljax.recordings.reading import read
    from mljax.recordings.trace import Trace
    from mljax.report.evidence import Profile
    from mljax.results.filtered import Filtered
    from mljax.results.input_result import Inputs
    from mljax.results.messages import STATUSES
    from mljax.results.population_result import Population
    from mljax.results.power_result import Power
    from mljax.results.prediction import Prediction
    from mljax.results.records import Fit
    from mljax.results.replicates import Study
    from mljax.results.sample_paths import Simulation
    from mljax.results.storage import load, save

_MODULES = {
    "api.configuring": ("configure",),
    "api.filtering": ("filter",),
    "api.measuring": ("measure",),
    "api.options": ("Options",),
    "results.filtered": ("Filtered",),
    "api.fitting": ("fit",),
    "api.inferring": ("inputs",),
    "results.input_result": ("Inputs",),
    "api.inspecting": ("figures", "profile", "write_report"),
    "api.predicting": ("export", "predict"),
    "api.pure": ("Estimate", "NoisyEstimate", "estimate", "log_likelihood", "replicate"),
    "api.simulating": ("simulate",),
    "results.sample_paths": ("Simulation",),
    "api.studying": ("study",),
    "api.planning": ("Experiment", "power"),
    "api.populations": ("population",),
    "results.population_result": ("Population",),
    "results.power_result": ("Power",),
    "api.designs": ("Design",),
    "model.densities": ("euler_transition",),
    "model.library.morris_lecar": ("PAPER", "TURTLE", "Parameters"),
    "model.formats.model_files": ("neuron",),
    "model.kinetics": ("FormulaGate", "MorrisLecarGate", "Rate", "RateGate", "SigmoidGate"),
    "model.neuron": ("Neuron",),
    "model.parts": (
        "Channel",
        "FitDefaults",
        "Guess",
        "Load",
        "Parameter",
        "Pool",
        "Prior",
        "Protocol",
        "Synapse",
    ),
    "model.values": ("Values",),
    "recordings.reading": ("read",),
    "recordings.trace": ("Trace",),
    "report.evidence": ("Profile",),
    "results.messages": ("STATUSES",),
    "results.prediction": ("Prediction",),
    "results.records": ("Fit",),
    "results.replicates": ("Study",),
    "results.storage": ("load", "save"),
}

__all__ = [
    "PAPER",
    "STATUSES",
    "TURTLE",
    "Channel",
    "Design",
    "Estimate",
    "Experiment",
    "Filtered",
    "Fit",
    "FitDefaults",
    "FormulaGate",
    "Guess",
    "InputError",
    "Inputs",
    "Load",
    "MorrisLecarGate",
    "Neuron",
    "NoisyEstimate",
    "OptionError",
    "Options",
    "Parameter",
    "Parameters",
    "Pool",
    "Population",
    "Power",
    "Prediction",
    "Prior",
    "Profile",
    "Protocol",
    "Rate",
    "RateGate",
    "SigmoidGate",
    "Simulation",
    "Study",
    "Synapse",
    "Trace",
    "Values",
    "__version__",
    "configure",
    "estimate",
    "euler_transition",
    "export",
    "figures",
    "filter",
    "fit",
    "inputs",
    "load",
    "log_likelihood",
    "measure",
    "neuron",
    "population",
    "power",
    "predict",
    "profile",
    "read",
    "replicate",
    "save",
    "simulate",
    "study",
    "write_report",
]


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"mljax.{module}"), name)
    raise AttributeError(f"module 'mljax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
