"""Figure 1: a simulated trajectory and its phase plane."""

from common import BLUE, Run, new_figure, run_alone

import mljax


def experiment(run: Run) -> None:
    path, figure = mljax.simulate(duration=1000), new_figure(3.6)
    axes = figure.subplot_mosaic("VP;UP", width_ratios=(3, 2))
    axes["V"].plot(path.time, path.voltage, color=BLUE, linewidth=0.7)
    axes["U"].plot(path.time, path.gate, color=BLUE, linewidth=0.7)
    axes["P"].plot(path.voltage, path.gate, color=BLUE, linewidth=0.4)
    axes["V"].set(ylabel="V (mV)")
    axes["U"].set(xlabel="time (ms)", ylabel="U")
    axes["P"].set(xlabel="V (mV)", ylabel="U")
    run.save(figure)


if __name__ == "__main__":
    run_alone(experiment, __file__, __doc__)
