"""Calcium's driving forces, and how a pool follows its current. Concentrations are in mM."""

from jax import Array

from mljax.model.kinetics import Lookup, work_out
from mljax.model.parts import Pool
from mljax.numerics.arrays import namespace
from mljax.numerics.curves import exponential_linear

FARADAY = 96485.3  # C/mol
KELVIN = 273.15
_GAS_CONSTANT = 8.3144621  # J/(K mol)
_VALENCE = 2

# A pool may be empty, and a filter's estimate of it even negative. Formulas and logarithms then see this.
LEAST_CONCENTRATION = 1e-11

# For a pool that nothing empties, in 1/ms.
_SLOWEST_RATE = 1e-4


def _thermal_voltage(value: Lookup) -> Array:
    """RT / zF, in mV."""
    return 1000 * _GAS_CONSTANT * (value("temperature") + KELVIN) / (_VALENCE * FARADAY)


def nernst(value: Lookup, pool: Pool, inside: Array) -> Array:
    ratio = value(pool.outside) / inside
    return _thermal_voltage(value) * namespace(ratio).log(ratio)


def ghk_conductance(value: Lookup, pool: Pool, permeability: Array) -> Array:
    """The slope of the Goldman-Hodgkin-Katz current at very negative voltages: mS/cm2, from um/s."""
    return 1e-4 * permeability * _VALENCE * FARADAY * value(pool.outside) / _thermal_voltage(value)


def ghk_driving_force(value: Lookup, pool: Pool, inside: Array, voltage: Array, *, rounded: bool) -> Array:
    """In mV. Models that multiply it by a conductance take RT / F as `rounded`, to 25 mV at 20 degrees."""
    thermal = (
        25 / _VALENCE * (value("temperature") + KELVIN) / (20 + KELVIN)
        if rounded
        else _thermal_voltage(value)
    )
    inward = exponential_linear(-voltage / thermal)
    return inside / value(pool.outside) * (thermal * inward + voltage) - thermal * inward


def pool_relaxation(
    value: Lookup, name: str, pool: Pool, concentration: Array, voltage: Array, inward: Array
) -> tuple[Array, Array]:
    """The concentration that a pool is heading for, and the rate at which it approaches that."""
    xp = namespace(concentration, voltage, inward)
    if pool.change is None:
        assert pool.rest is not None and pool.tau is not None and pool.influx is not None
        steady = value(pool.rest) + value(pool.tau) * value(pool.influx) * inward
        return steady, xp.ones_like(voltage) / value(pool.tau)
    here, higher = value(name), 1.05 * value(name) + 1e-7
    change, other = (
        work_out(pool.change, value, V=voltage, inward=inward, **{name: x}) for x in (here, higher)
    )
    # Any rate gives the right change. One close to the formula's slope keeps long steps stable.
    rate = xp.maximum((change - other) / (higher - here), _SLOWEST_RATE)
    return concentration + change / rate, rate
