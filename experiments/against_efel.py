"""The properties that mljax measures under steps, beside eFEL's. It needs `pip install efel`."""

import argparse
from collections import defaultdict

import efel
import numpy as np

import mljax
from mljax.features import properties
from mljax.features.properties import StepResponse
from mljax.recordings.step_series import find_step_series


def feature(name: str, step: StepResponse) -> np.ndarray:
    trace = {"T": step.time, "V": step.voltage, "stim_start": [step.start], "stim_end": [step.stop]}
    found = efel.get_feature_values([trace], [name], raise_warnings=False)[0][name]
    return np.array([np.nan] if found is None or not len(found) else found, float)


def by_efel(sweeps: list[mljax.Trace]) -> dict[str, float]:
    """Its features are those of one sweep, so it gets the sweeps that mljax chooses."""
    steps = properties.recorded_responses(sweeps, find_step_series(sweeps))
    passive, firing = properties.passive_steps(steps), properties.firing_steps(steps)
    found = {"resting_potential_mV": np.median([feature("voltage_base", one) for one in steps])}
    if linear := passive[0 if properties.is_strongest_linear(passive) else 1 :] if passive else []:
        points = [(0, 0), *((x.amplitude, feature("voltage_deflection_vb_ssse", x)[0]) for x in linear)]
        found["input_resistance_MOhm"] = 1000 * np.polyfit(*np.transpose(points), 1)[0]
        found["time_constant_ms"] = np.nanmedian([feature("time_constant", one) for one in linear])
        found["sag_ratio"] = feature("sag_ratio1", passive[0])[0]
    if firing:
        onset, troughs = (np.median(feature(x, firing[0])) for x in ("AP_begin_voltage", "min_AHP_values"))
        found |= {"threshold_mV": onset, "afterhyperpolarisation_mV": onset - troughs}
        found["spike_width_ms"] = np.median(feature("AP_duration_half_width", firing[0]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", help="each holds all sweeps of one cell")
    efel.set_setting("interp_step", 0.02)
    pairs = defaultdict(list)
    for file in parser.parse_args().files:
        ours = mljax.measure(sweeps := mljax.read(file, sweep="all"))
        for name, value in by_efel(sweeps).items():
            if name in ours and np.isfinite(value):
                pairs[name].append((ours[name], value))
    print("| Property | Cells | Median, mljax | eFEL | Median absolute difference | Correlation |")
    print("|---" * 6 + "|")
    for name, values in pairs.items():
        ours, theirs = np.transpose(values)
        figures = np.median([ours, theirs, np.abs(ours - theirs)], axis=1)
        texts = " | ".join(f"{x:.3g}" for x in figures)
        print(f"| `{name}` | {len(ours)} | {texts} | {np.corrcoef(ours, theirs)[0, 1]:.2f} |")


if __name__ == "__main__":
    main()
