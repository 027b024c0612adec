"""The figure of a designed current."""

from matplotlib.figure import Figure

from mljax.jobs.stimulus.stimulus_result import Stimulus
from mljax.presentation.canvas import MODEL, RECORDED, panels


def draw(stimulus: Stimulus) -> dict[str, Figure]:
    figure, (top, bottom) = panels(2, 1, 4.5, sharex=True, heights=(2, 1))
    top.plot(stimulus.time, stimulus.voltage, color=MODEL, linewidth=0.6)
    top.set_ylabel("the model's V (mV)")
    bottom.plot(stimulus.time, stimulus.current, color=RECORDED, linewidth=0.8)
    bottom.set(xlabel="time (ms)", ylabel="current (pA)")
    return {"stimulus": figure}
