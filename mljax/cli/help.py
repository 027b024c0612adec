"""A command's many options, under headings with the everyday ones first."""

from collections.abc import Mapping
from typing import Any

from typer.core import TyperCommand

_ESTIMATION = {
    "The estimator": "method preset scheme substeps innovations start starts",
    "With --method saem": (
        "iterations burn_in gain_exponent phi_step proposal particles resampler resample_every iterates"
    ),
    "Large jobs": "seed memory checkpoint distributed",
}

FIT = {
    "Arguments": "files",
    "Everyday options": "model out sweep window pool measurement_noise json overwrite help",
    "Reading the recordings": "channel dt unit junction_potential spike_threshold thin",
    "The injected current": "steps step_times current_file current_channel current_unit",
    "Parameters": "temperature params free bound prior population group u0",
    "Checking and correcting": "match_firing profile bootstrap",
    **_ESTIMATION,
}

STUDY = {
    "Everyday options": "replicates model out bootstrap match_firing json overwrite help",
    "The design": "params temperature duration dt measurement_noise",
    "Parameters": "held free bound prior u0",
    **_ESTIMATION,
}

POPULATION = {
    "Arguments": "table",
    "Everyday options": "by within groups reference model out measurement_noise json overwrite help",
    "Reading the recordings": "window channel dt unit junction_potential spike_threshold thin",
    "The injected current": FIT["The injected current"],
    "Parameters": "vary temperature params free bound prior u0",
    "Checking each cell": "hold_out match_firing",
    **_ESTIMATION,
}

POWER = {
    "The experiment": "animals cells treated effect spread animal_spread recording_spread effect_spread",
    "Everyday options": "replicates model out json overwrite help",
    "Each recording": STUDY["The design"],
    "Parameters": "vary held free bound prior u0",
    **_ESTIMATION,
}


def grouped(headings: Mapping[str, str]) -> type[TyperCommand]:
    """Each heading names parameters of the command's function."""

    class Grouped(TyperCommand):
        # Their types are click's in some versions of typer, and private in others.
        def format_options(self, context: Any, formatter: Any) -> None:  # noqa: ANN401
            records = {one.name: one.get_help_record(context) for one in self.get_params(context)}
            for title, names in headings.items():
                if rows := [records[name] for name in names.split() if name in records]:
                    with formatter.section(title):
                        formatter.write_dl(rows)

    return Grouped
