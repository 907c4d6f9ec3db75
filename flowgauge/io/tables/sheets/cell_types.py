"""Infers a cell's type from its text."""

import re
from typing import Literal

CellType = Literal["empty", "number", "date", "clock", "text"]

_NO_VALUE = ("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "(null)", "none", "nil", "missing", "\\n")
NOT_AVAILABLE = (*_NO_VALUE, "-", "--", "\u2013", "\u2014", "?", ".")
_MONTH_NAMES = (
    "january januar janvier janv enero ene gennaio gen januari janeiro jän",
    "february februar février févr fév febrero febbraio februari fevereiro fev",
    "march märz mär mrz mars marzo maart mrt março",
    "april avril avr abril abr aprile",
    "may mai mayo maggio mag mei maio",
    "june juni juin junio giugno giu junho",
    "july juli juillet juil julio luglio lug julho",
    "august août agosto ago augustus",
    "september sept septembre septiembre settembre set setembro",
    "october oktober okt octobre octubre ottobre ott outubro out",
    "november novembre noviembre novembro",
    "december dezember dez décembre déc diciembre dic dicembre dezembro",
)
MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}

TOTAL = re.compile(
    r"\b(?:(?:grand |sub-?)?totals?(?: (?:général|general|geral|result))?|totale(?: complessivo)?|totali|totaux|totales"
    r"|(?:eind)?totaal|totalt|sum|summe|somme|suma|soma|gesamt(?:summe|ergebnis)?|insgesamt|average|mean|razem|celkem"
    r"|toplam|итого|всего)\b:?|合計|合计|総計|总计|합계",
    re.IGNORECASE,
)
"""The words that mark a row or a column of totals."""

_MONTH = "|".join(MONTHS)
_DATE = re.compile(
    r"\[?([^\W\d]+[.,]* +)?("
    r"\d{4}[-/.年] ?\d\d?[-/.月] ?\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d{2,4}|\d{8}[t ]\d\d|\d{4}-?w\d\d|\d{4}-\d\d$"
    rf"|\d{{1,4}}(st|nd|rd|th)?[-/. ]*({_MONTH})[-/., ]*\d{{2,4}}|({_MONTH})[-/. ]+\d\d?(st|nd|rd|th)?[-/., ]+\d\d"
    rf"|({_MONTH})[-. ]+\d{{4}}$"
    r")(\d*|\d*[-+t ,:_.z日][^;|\t]{0,60})"
)
_ADDRESS = re.compile(r"\d+(\.\d+){3}(:\d+)?")
_CLOCK = re.compile(r"\d\d?(:\d\d(:\d\d([.,]\d+)?)?\s*([ap]\.?m\.?)?|\s*[ap]\.?m\.?)\s*(z|utc|[-+]\d\d:?\d\d)?")
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,'\u2019\s]*|[.,]\d+)(e[-+]?\d+)?")


def infer_cell_type(text: str) -> CellType:
    """The type that a cell looks like, to find headers and columns by. It may still fail to parse.

    "clock" is a time of day.

    >>> [infer_cell_type(text) for text in ("N/A", "1,200", "3 May 2024", "9:30 PM", "May")]
    ['empty', 'number', 'date', 'clock', 'text']
    """
    text = " ".join(text[:200].lower().split())
    if not text or text in NOT_AVAILABLE:
        return "empty"
    if _ADDRESS.fullmatch(text):
        return "text"
    if _DATE.fullmatch(text):
        return "date"
    return "clock" if _CLOCK.fullmatch(text) else "number" if _NUMBER.fullmatch(text) else "text"


def normalise_column_name(name: str) -> str:
    """A name in folded case, with one space for each run of spaces, underscores, dots and hyphens.

    >>> normalise_column_name(" Start-Date ")
    'start date'
    """
    return " ".join(re.split(r"[\s_.-]+", name.casefold())).strip()


def name_words(name: str) -> str:
    """The same, with the words of camel case set apart.

    >>> name_words("sum.bounceRate")
    'sum bounce rate'
    """
    return normalise_column_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))


def quoted(value: object) -> str:
    """A value from a file, short and free of control characters, for a message."""
    text = "" if value is None else str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def quoted_list(names: list[str] | tuple[str, ...], max_names: int = 8) -> str:
    more = f" and {len(names) - max_names:,} more" if len(names) > max_names else ""
    return ", ".join(map(quoted, names[:max_names])) + more
