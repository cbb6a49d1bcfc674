"""Reads the number that an answer gives, exactly, and never a part of an expression."""

import math
import re
from decimal import Decimal
from fractions import Fraction

from .answers import Answer, without_enclosure, without_headings, without_styles

_UNITS = "mm|cm|dm|km|mg|kg|ml|ft|in|yd|mi|lbs?|oz|mph|kph|hrs?|mins?|secs?|ms|m|g|s|h"
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－", "0123456789.-")
_SIGNED_DECIMAL = r"\s*([-+]?)\s*(\d+(?:\.\d+)?|\.\d+)\s*"

# In this order, these rewrite the many spellings of a number as the few that `_NUMBER` reads.
_SPELLINGS = [
    (r"[−–﹣]", "-"),
    (r"[∕⁄]", "/"),
    (r"[∙⋅∗]", "·"),
    (r"(?i)(?<![\d)] )\b(?:negative|minus) +(?=\.?\d)", "-"),
    (r"\{,\}|,\\!\s*", ","),
    (r"\\!|\\left(?![a-z])|\\right(?![a-z])|\\displaystyle|\\?[$€£¥₹]|`", ""),
    (r"\\\\|\\[,;: ()\[\]]|\\q?quad|\\(begin|end)\{(align|equation)\w*\*?\}", " "),
    (r"[~&\u00a0\u2009\u202f]", " "),
    (r"(?<![\d)])\*\*|\*\*(?![\d(-])|(?<!\w)__|__(?!\w)", ""),  # bold type, and no power
    (r"(?<!\S)([*_])(\S[^*_\n]*)(?<!\s)\1(?![\w(])", r"\2"),  # italics
    (r"\^\s*\{?\\circ\}?|\\degree|°|\\?%", " % "),  # Any sign of a unit will do.
    (r"\\approx|≈", "="),
    (rf"(?<![A-Za-z\\])((?:{_UNITS}|units?|inches|feet|meters?)\s*)(\^\{{?[23]\}}?|[²³])", r"\1"),
    (r"\\[dtc]frac", r"\\frac"),
    (r"\\frac\s*(\d)", r"\\frac{\1}"),
    (r"(\\frac\s*\{[^{}]*\})\s*(\d)", r"\1{\2}"),
    (r"(?<=\d)\s*(?=\\frac)", " "),
    (rf"\\frac\s*\{{{_SIGNED_DECIMAL}\}}\s*\{{{_SIGNED_DECIMAL}\}}", r"\1\2/\3\4"),
    (r"(?<=\d)\s*(?:\\times|\\cdot|[×x*·])\s*10\s*\^\s*(?:\{([-+]?\d+)\}|([-+]?\d+))", r"e\1\2"),
    (r"(?<![\w)}\s])\s*--(?=\d)|(?<!\S)(?<![\d)}] )--(?=\d)", " "),  # as from -\frac{-1}{2}
    (r"(?<=\d) */ *(?=-?\d)", "/"),
]
_SCALES = {
    "hundred": 100,
    "thousand": 10**3,
    "million": 10**6,
    "billion": 10**9,
    "trillion": 10**12,
}
_DECIMAL = r"(?:\d{1,3}(?:,\d{3})+(?!\d)|\d{1,3}(?: \d{3})+(?![\d/])|\d+|(?=\.\d))(?:\.\d+)?"
_NUMBER = re.compile(
    r"(?P<sign>(?<![\w)}\]])[-+])?"
    r"(?:(?P<whole>\d+) (?=\d+/\d))?"
    rf"(?P<top>{_DECIMAL}(?:[eE][-+]?\d{{1,3}}(?!\d))?)"
    rf"(?:/(?P<bottom>-?{_DECIMAL}))?"
    rf"(?P<scales>(?: (?i:{'|'.join(_SCALES)})\b)*)",
    re.ASCII,
)

# What stands before or after a number that is only a part of something.
_OPERATORS = "*/^_×·÷√∛±<>≤≥≠"
# Greek but for the μ and Ω of units, raised and lowered signs, mathematical ones, and brackets
_SYMBOLS = "Α-Ψα-λν-ω\u2070-\u209f\u2200-\u2233\u2308-\u230b⟨⟩"
_OPERAND = r"(?:[\d)}\]]|(?<![A-Za-z'’])[A-Za-z]|\\[A-Za-z]+)"
_PART_BEFORE = re.compile(
    rf"(?:(?:\S *[{_OPERATORS}+]|[√∛±<>≤≥]|{_OPERAND} *-|\\[A-Za-z]+|\{{)[ (\[]*"
    r"|[-\w)][(\[]+ *"  # 2(3), f(3) and -(3)
    r"|[A-Za-z\d)}\]]|\d[.,:]"  # x2, 1.2.3 and 3:45
    rf"|[{_SYMBOLS}] *"
    r"|\b(?:sqrt|log|ln|sin|cos|tan|mod|(?:root|square|cube|half|third|power) of) +"
    r"|\b(?:not|(?:less|fewer|more|greater) than) +"
    r"|\d +(?:plus|minus|times|over|(?:multiplied|divided) by) +"
    r"|\d,? +(?:or|and) +|[(\[] *-?[\d./]+ *, *)\Z",
    re.ASCII,
)
_PART_AFTER = re.compile(
    r"[ )\]}]*(?:[-+*/] *(?:[\d(\\]|[A-Za-z](?![A-Za-z'’]| [a-z]{2}))"
    r"|[\^×·÷√±<>≤≥π²³⁴-⁹½⅓⅔¼¾]|\\[A-Za-z{}]|(?:pi|sqrt|[xyz])\b"
    rf"|[{_SYMBOLS}\u0305\u0307]"  # The last two mark a repeating digit.
    r"|(?:squared|cubed|factorial|and a half|or (?:more|less|fewer)|halves|thirds|tenths)\b)"
    rf"|[(_]|\.\\|(?!(?:{_UNITS}|st|nd|rd|th|[ap]m|[A-Za-z]{{4,}})\b)[A-Za-z]",
    re.ASCII,
)
_CONTEXT_CHARS = 40
_LONGEST_NUMBER = 10_000  # characters; the time to read one grows with their square
_WORD = re.compile(r"(?<![\\A-Za-z])[^\W\d_]{2}")


def number_in(answer: Answer) -> Fraction | None:
    """The one number that a marked or bare answer gives, or the last number of unmarked prose."""
    text = answer.text if answer.marked else without_headings(answer.text)
    text = _respelt(without_enclosure(text))
    is_prose = not answer.marked and bool(_WORD.search(text))
    if not is_prose:
        text = _right_hand_side(text)
    numbers = list(_NUMBER.finditer(text))
    if not numbers or (len(numbers) > 1 and not is_prose):
        return None

    number = numbers[-1]
    if len(number[0]) > _LONGEST_NUMBER:
        return None
    before = text[: number.start()][-_CONTEXT_CHARS:]
    after = text[number.end() :][:_CONTEXT_CHARS]
    is_factorial = answer.marked and after.startswith("!")
    is_absolute_value = before.endswith("|") and after.startswith(("|", r"\|"))
    if _PART_BEFORE.search(before) or _PART_AFTER.match(after) or is_factorial or is_absolute_value:
        return None
    return _value(number)


def _respelt(text: str) -> str:
    text = without_styles(text, gap=" ").translate(_FULL_WIDTH)
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    text = re.sub(r"[ \t]+", " ", text).strip()
    text = re.sub(r"(\A|= ?|\bis )- (?=\.?\d)", r"\1-", text)
    return re.sub(r"\A\{([^{}]*)\}\Z", r"\1", text)


def _right_hand_side(text: str) -> str:
    """What follows the last `=`; nothing if several solutions are listed, as in `x=1, x=2`."""
    *earlier, last = text.split("=")
    lists_solutions = any(re.search(r",(?!\d{3})|;|\b(or|and)\b", side) for side in earlier[1:])
    is_inequality = bool(earlier) and earlier[-1].endswith(("<", ">", "!"))
    return "" if lists_solutions or is_inequality else last


def _value(number: re.Match[str]) -> Fraction | None:
    top = _exact(number["top"])
    bottom = _exact(number["bottom"] or "1")
    if bottom == 0:
        return None
    scale = math.prod(_SCALES[word] for word in number["scales"].lower().split())
    magnitude = (_exact(number["whole"] or "0") + top / bottom) * scale
    return -magnitude if number["sign"] == "-" else magnitude


def _exact(digits: str) -> Fraction:
    """By way of `Decimal`, which has no limit on the number of digits."""
    return Fraction(Decimal(re.sub("[, ]", "", digits)))
