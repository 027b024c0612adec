"""NeuroML's quantities, in one coherent system of units: ms, mV, um, mM, K and uA/cm2.

Conductance densities then come out in mS/cm2, and a formula needs no factor to convert between any of them.
"""

import math
import re
from typing import cast

import numpy as np

from mljax.model.calcium import KELVIN
from mljax.model.formats.nml.documents import Element
from mljax.model.formats.nml.scaled import Scaled

# The sizes of the second, volt, metre, ampere, mole and kelvin in that system, as powers of ten.
_BASE_SIZES = np.array([3, 3, 6, 14, 18, 0])
_S, _V, _M, _A, _MOL, _K = np.eye(6, dtype=int)

# Each unit's powers of those six, and its own factor.
_UNITS = {
    **{"s": (_S, 1), "min": (_S, 60), "hour": (_S, 3600), "Hz": (-_S, 1), "K": (_K, 1), "degC": (_K, 1)},
    **{"V": (_V, 1), "A": (_A, 1), "S": (_A - _V, 1), "ohm": (_V - _A, 1), "F": (_A + _S - _V, 1)},
    **{"C": (_A + _S, 1), "e": (_A + _S, 1.602176634e-19), "J": (_V + _A + _S, 1)},
    **{"m": (_M, 1), "litre": (3 * _M, 1e-3), "mol": (_MOL, 1), "M": (_MOL - 3 * _M, 1e3)},
}
_PREFIXES = {"": 0, "M": 6, "k": 3, "c": -2, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15, "a": -18}
_WORD = re.compile(f"(per_)?({'|'.join(_PREFIXES)})({'|'.join(_UNITS)})([23]?)(?:_|$)")
_QUANTITY = re.compile(r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?) *([A-Za-z0-9_]*)")
_LONGEST = 80

# A unit of each dimension.
_DIMENSIONS = {
    "none": "",
    "time": "ms",
    "per_time": "per_ms",
    "voltage": "mV",
    "per_voltage": "per_mV",
    "conductance": "pS",
    "conductanceDensity": "mS_per_cm2",
    "specificCapacitance": "uF_per_cm2",
    "capacitance": "pF",
    "current": "pA",
    "currentDensity": "uA_per_cm2",
    "concentration": "mM",
    "length": "um",
    "area": "um2",
    "permeability": "cm_per_s",
    "temperature": "degC",
    "rho_factor": "mol_per_m_per_A_per_s",
}


def _unit(text: str) -> tuple[np.ndarray, float] | None:
    powers, size = 0 * _S, 1.0
    while text:
        if not (word := _WORD.match(text)):
            return None
        (own, factor), power = _UNITS[word[3]], int(word[4] or 1) * (-1 if word[1] else 1)
        powers, size = powers + power * own, size * (factor * 10.0 ** _PREFIXES[word[2]]) ** power
        text = text[word.end() :]
    return powers, size * 10.0 ** min(int(powers @ _BASE_SIZES), 300)


def scaled_quantity(element: Element, attribute: str, dimension: str) -> Scaled:
    text = element[attribute].strip()
    match = _QUANTITY.fullmatch(text) if len(text) <= _LONGEST else None
    if not match or not (unit := _unit(match[2])) or not math.isfinite(value := float(match[1]) * unit[1]):
        element.refuse(
            f"Cannot read {attribute}={text[:_LONGEST]!r}. Give a number and one of NeuroML's units."
        )
    wanted = _unit(_DIMENSIONS[dimension]) if dimension in _DIMENSIONS else None
    if wanted and (unit[0] != wanted[0]).any() and (value or match[2]):
        remedy = f"Give it a unit such as {_DIMENSIONS[dimension]}" if wanted[0].any() else "Leave it out"
        element.refuse(f"{attribute}={text!r} has the wrong unit. {remedy}.")
    return Scaled(rounded(value + KELVIN * (match[2] == "degC")), -int((wanted or unit)[0] @ _BASE_SIZES))


def quantity(element: Element, attribute: str, dimension: str) -> float:
    return cast(float, scaled_quantity(element, attribute, dimension).formula)


def degrees_celsius(element: Element, attribute: str) -> float:
    return rounded(quantity(element, attribute, "temperature") - KELVIN)


def rounded(value: float) -> float:
    """Without the rounding errors of a conversion."""
    return float(f"{value:.12g}")
