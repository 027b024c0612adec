"""The title and the caption of each figure in a report."""

# These come before the tables.
OPENING = ("unseen", "fitted", "rates", "shape", "clamp_unseen", "clamp_fitted", "kinetics", "channels")


_INTERVALS = "With 95% intervals. A point is filled if its adjusted p is below 0.05."


CAPTIONS = {
    "unseen": (
        "Sweeps that the fit never saw",
        "The model was given only the current and the first voltage. Under a step, a cell does not repeat "
        "its own spike times either: compare the rate.",
    ),
    "fitted": ("The fitted sweeps", "The model runs free, but it was tuned to these, so this is no test."),
    "rates": (
        "Firing rate against current",
        "A current that keeps changing is averaged over the last 100 ms.",
    ),
    "shape": ("The spike's shape", "The median spike, and the band that holds four in five."),
    "channels": (
        "Each channel's current",
        "In one run of the model, under the fitted sweep with most spikes. Each stands for whatever real "
        "currents it can imitate.",
    ),
    "clamp_unseen": (
        "Clamp sweeps that the fit never saw",
        "The model was given only the command. The charging after each jump is not shown.",
    ),
    "clamp_fitted": ("The fitted clamp sweeps", "The model was tuned to these, so this is no test."),
    "kinetics": (
        "Each gate's kinetics",
        "With 95% bands, which take the model's form as true. A narrow band does not show that it is.",
    ),
    "iv_curves": (
        "I-V curves",
        "Of the model under an ideal clamp, in steps of 500 ms from the holding potential, or else from "
        "-70 mV. Beyond the voltages at which the recording dwelt, they are extrapolations.",
    ),
    "clamp_steps": ("Each channel's current in voltage clamp", "The same steps, from -120 to 40 mV by 20."),
    "trade_offs": (
        "Which conductances trade off",
        "The posterior's correlations. Red pairs can rise together, and blue ones can replace each other.",
    ),
    "steady_currents": (
        "The steady currents",
        "With 95% bands. The net current is known better than the channels' currents that make it up.",
    ),
    "traces": (
        "The recording beside simulations",
        "Spike times will differ, since the model is stochastic. Rate and shape should not.",
    ),
    "spikes": ("Spike shapes", "Aligned at their peaks."),
    "gate": (
        "The hidden gates",
        "Inferred from the voltage. The band leaves out the parameters' own uncertainty.",
    ),
    "currents": (
        "Currents",
        "The model's own. On a real cell, each stands for whatever currents it can imitate.",
    ),
    "phase_plane": ("Phase plane", "The nullclines cross at the model's fixed points."),
    "residuals": (
        "Residuals",
        "On the normal scale. Under the model they are independent and standard normal.",
    ),
    "convergence": (
        "Convergence",
        "SAEM's iterates should level off; several starts should reach the best maximum.",
    ),
    "property_effects": (
        "Effects on the cells' properties",
        f"{_INTERVALS} Colour is what the sweeps show without any model, and grey what the models show.",
    ),
    "parameter_effects": ("Effects on the parameters", f"{_INTERVALS} They hold only within this model."),
    "cells": (
        "Each cell",
        "A point for each, grouped by animal. Lines join the recordings of one cell. Properties are "
        "those of the sweeps. A parameter's values are drawn towards the population's, so they scatter less "
        "than the true ones. Parameters with much shrinkage are not shown.",
    ),
    "group_rates": (
        "Each group's f-I curve",
        "Thin lines are the recorded cells, and the thick line is their mean. The dashed line is the mean of "
        "their models. Where sweeps were held out, only those are shown.",
    ),
    "counts": (
        "Spike counts",
        "Each cell's fitted sweeps, and its model's simulations. A larger point stands for more cells.",
    ),
    "shrinkage": (
        "Shrinkage",
        "The share of a cell's value that comes from the population. Near 100%, the cell's own recording "
        "says little about that parameter, or the cells hardly differ in it.",
    ),
    "inputs": (
        "The input over time",
        "Each estimate uses the whole recording, and has a 95% band. A long recording is shown as means over "
        "short spans.",
    ),
    "input_detail": ("In detail", "Around the highest voltage. The true input is rougher than its estimate."),
    "sensitive_current": (
        "The drug-sensitive current",
        "Before less after, along the voltage of the second recording, with a 95% band. It is positive "
        "where an outward current was lost, and rests on no one name. In a spike it can leave the picture.",
    ),
    "sensitive_iv": (
        "Its I-V curve",
        "Its mean over all the time that the second recording spent near each voltage, with a 95% band. A "
        "slow current has not reached its steady state there.",
    ),
    "profiles": (
        "Profile likelihoods",
        "They take the model as true. Where it is rejected, the robust standard errors are the safer guide.",
    ),
}
