"""Conversions between units, by pint. It is loaded only where two units are spelled differently."""

import re
from functools import cache
from typing import Any

from .errors import InputError

MAX_LENGTH = 100
# Spellings of loggers and of Modelica. To pint, "deg C" is an angle times a charge, and "m.s-1" is not a unit.
_CASED = {
    unit.lower(): unit
    for unit in ["kW", "kN", "kV", "kA", "kJ", "kPa", "kHz", "kg", "km", "Hz", "bar", "psi", "rpm", "rad", "min"]
}
_SPELLINGS = [
    (rf"(?i)\b({'|'.join(_CASED)})\b", lambda found: _CASED[found[0].lower()]),
    (r"(?i)(?:°|º|\bdeg(?:rees?)?\.?)[ _]*([CF])(?:elsius|ahrenheit)?\b", lambda found: f"deg{found[1].upper()}"),
    (r"(?<=[A-Za-z)])\.(?=[A-Za-z(])", "*"),
    (r"(?<=[A-Za-z])(-?[2-4]|-1)\b", r"**\1"),
    (r"\bNm\b", "(N*m)"),
    (r"\bOhm\b", "ohm"),
    (r"^(?:-|1|p\.?u\.?|p\*u\.?)$", ""),
]


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _parsed(text: str) -> Any:
    spelled = text.strip()
    for pattern, replacement in _SPELLINGS:
        spelled = re.sub(pattern, replacement, spelled)  # type: ignore[call-overload]
    # Pint would work out a tower of powers before it found that the result is no unit.
    if len(spelled) > MAX_LENGTH or re.search(r"\d[\s)]*(\*\*|\^)", spelled):
        return None
    try:
        return _registry().parse_units(spelled)
    except Exception:  # pint's parser raises many kinds
        return None


def conversion(source: str | None, target: str | None) -> tuple[float, float]:
    """The gain and offset that turn a value in one unit into the other. A missing unit agrees with any."""
    if not source or not target or source == target:
        return 1.0, 0.0
    if {source, target} & {"C", "F"} and any(
        re.search("(?i)deg|°|^K$|kelvin|celsius", text) for text in (source, target)
    ):
        source, target = (f"deg{text}" if text in ("C", "F") else text for text in (source, target))
    for text in (source, target):
        if _parsed(text) is None:
            raise InputError(f"'{text:.60}' is not a known unit; correct it")
    quantity, one, other = _registry().Quantity, _parsed(source), _parsed(target)
    try:
        offset = float(quantity(0.0, one).to(other).magnitude)
        at = [float(quantity(value, one).to(other).magnitude) - offset for value in (1.0, 1024.0)]
    except (TypeError, ValueError, ArithmeticError):
        raise InputError(f"{source} cannot be converted to {target}; correct one of the units") from None
    if abs(at[1] / 1024 - at[0]) > 1e-9 * abs(at[0]):
        raise InputError(f"{source} is not proportional to {target}; convert it in a block of its own")
    # Pint takes hertz for radians a second, where an engineer means turns.
    if ("hertz" in str(one)) != ("hertz" in str(other)) and re.search(
        "radian|degree|turn|revolution", f"{one} {other}"
    ):
        turn = float(quantity(1.0, "turn").to("radian").magnitude)
        return at[1] / 1024 * (turn if "hertz" in str(one) else 1 / turn), 0.0
    return float(f"{at[1] / 1024:.15g}") if offset else at[0], offset
