"""Units as files spell them."""

import re
import unicodedata

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_WORDS = {"milli": "m", "micro": "u", "nano": "n", "pico": "p"}


def _factor(unit: str, base: str) -> float | None:
    # A micro sign arrives as either of two code points, or garbled by a wrong code page.
    spelled = re.sub(
        "[\u00e2\u00ee]?[\u03bc\ufffd]", "u", unicodedata.normalize("NFKC", unit).strip().lower()
    )
    for word, prefix in _WORDS.items():
        spelled = spelled.replace(word, prefix)
    match = re.fullmatch(f"([munp]?) ?(?:{base})", spelled)
    return _PREFIXES[match[1]] if match else None


def _scaled(factor: float | None, target: float) -> float | None:
    return None if factor is None else float(f"{factor / target:.3g}")


def to_millivolts(unit: str) -> float | None:
    """The factor from `unit` to mV, or None if it is no voltage."""
    return _scaled(_factor(unit, "v|volts?"), 1e-3)


def to_picoamperes(unit: str) -> float | None:
    return _scaled(_factor(unit, "a|amps?|amperes?"), 1e-12)


def to_milliseconds(unit: str) -> float | None:
    if unit.strip().lower() in ("min", "minutes"):
        return 6e4
    return _scaled(_factor(unit, "s|secs?|seconds?"), 1e-3)


def is_known(unit: str) -> bool:
    return any(convert(unit) for convert in (to_millivolts, to_picoamperes, to_milliseconds))


def step_in_heading(heading: str) -> float | None:
    """The amplitude in pA in `-50 pA`, `I = 0.1 nA` or `step_150pA`, but not the 1 of `Trace1_pA`."""
    match = re.search(r"(?i)(?<![a-z0-9#.])([+-]?(?:\d+(?:[.,]\d+)?|\.\d+)) ?([pn])A(?![a-z])", heading)
    if not match:
        return None
    return float(match[1].replace(",", ".")) * (1000 if match[2] in "nN" else 1)


def level_in_heading(heading: str) -> float | None:
    """The command in `-110 mV` or `I at +20mV (pA)`, but not the 1 of `Trace1_mV`."""
    match = re.search(r"(?i)(?<![a-z0-9#.])([+-]?\d+(?:\.\d+)?) ?mV(?![a-z])", heading.replace("\u2212", "-"))
    return float(match[1]) if match else None


def split_heading(heading: str) -> tuple[str, str]:
    """The name and unit in `Vm (mV)`, `t [s]`, `V_mV`, `time/ms` or a bare `mV`."""
    heading = heading.translate(_WIDE_BRACKETS).strip()
    match = re.fullmatch(r"(.*?)\s*[(\[{]\s*(?:in )?([^()\[\]{}]*?)\s*[)\]}](.*)", heading)
    # Brackets at the end hold a unit, if only an unknown one, unless they hold a number or a phrase.
    if match and (is_known(match[2]) or not (match[3] or re.search(r"^\d*$|\s", match[2]))):
        return f"{match[1]}{match[3]}".strip() or heading, match[2]
    # A lone V or A may be a name, as in `V` or `cell_A`, and V is told from mV by its range anyway.
    for match in reversed(list(re.finditer(r"[^\W_]+", heading))):
        if is_known(match[0]) and match[0].lower() not in ("v", "a", "volt", "volts"):
            return heading, match[0]
    return heading, ""
