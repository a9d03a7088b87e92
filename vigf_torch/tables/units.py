"""Splits a column's heading into a name and a unit."""

import re
import unicodedata

BRACKETED = r"[\[(（［][^\[(（［]*[\])）］]"
_SYMBOL = (
    r"[GMkhcmuµμn]?(?:m|g|s|K|N|Pa|J|W|Wh|V|A|Hz|Nm|P|L|mol|bar|eV|rad|[oO]hm|Ω)|(?:°|deg_?)[CF]?|[CF]|%|h|hr|mp[sh]|kph|-"
    r"|rpm|atm|psi|ksi|ft|lbf?|dB|ppm|pct|percent|sec|(?i:kelvin|celsius|(?:second|degree|metre|meter|day)s?)"
)
_FACTOR = rf"(?:{_SYMBOL})(?:\^?-?\d|[²³])?"
# Without brackets, only known symbols make a unit: lift_max, and lift / drag, are not lift.
_UNIT = rf"(?:1/)?{_FACTOR}(?:(?:[ _]per[ _]|[/*·. _]){_FACTOR})*"
_HEADING = re.compile(rf"(.+?)(?:[\s_]*({BRACKETED})|(?:\s+in\s+|\s*[,/]\s*|[\s_]+)({_UNIT}))", re.S)


def split_unit(heading: str, bare: bool = True) -> tuple[str, str]:
    """As in T [K], T (K), T_K, "T, K", T / K and T in K. Unless it may be `bare`, a unit needs brackets."""
    match = _HEADING.fullmatch(heading.strip(" \"'"))
    if not match or not (bare or match[2]):
        return heading, ""
    return match[1], match[3] or match[2][1:-1].strip()


def unit_key(unit: str) -> str:
    """Its letters and digits, so that m/s is m_s. Case counts: mPa is not MPa."""
    return re.sub(r"deg(?=_?[CF])|_per_|[\W_]", "", unicodedata.normalize("NFKC", unit))
