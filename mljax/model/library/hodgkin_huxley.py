"""The squid axon of Hodgkin & Huxley (1952), at 6.3 degrees C and with rest at -65 mV."""

from mljax.model.kinetics import Rate, RateGate
from mljax.model.neuron import Neuron
from mljax.model.parts import Channel, Protocol

HODGKIN_HUXLEY = Neuron(
    name="hodgkin-huxley",
    parameters={
        **{"g_Na": 120.0, "g_K": 36.0, "g_L": 0.3, "V_Na": 50.0, "V_K": -77.0, "V_L": -54.387},
        **{"I": 10.0, "C": 1.0, "gamma": 1.0, "sigma": 0.03},
    },
    leak=Channel("g_L", "V_L"),
    gates={
        "m": RateGate(Rate("exponential-linear", 1.0, -40, 10), Rate("exponential", 4.0, -65, -18)),
        "h": RateGate(Rate("exponential", 0.07, -65, -20), Rate("sigmoid", 1.0, -35, 10)),
        "n": RateGate(Rate("exponential-linear", 0.1, -55, 10), Rate("exponential", 0.125, -65, -80)),
    },
    channels={"Na": Channel("g_Na", "V_Na", {"m": 3, "h": 1}), "K": Channel("g_K", "V_K", {"n": 4})},
    protocol=Protocol(duration=150.0, dt=0.05),
)
