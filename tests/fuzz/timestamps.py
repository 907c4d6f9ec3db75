"""The timestamp kernel, against `datetime`."""

import re
from datetime import UTC, datetime, timedelta, timezone

from flowgauge.io.logs.kernels.timestamps import DATE_ONLY, LOCAL, TIME_ONLY, UNPARSED, ZONED, parse_timestamps
from tests.fuzz.buffers import alone, packed
from tests.fuzz.mutation import check_each, mutate

EPOCH, MILLISECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(milliseconds=1)
FIRST, END = ((datetime(year, 1, 1, tzinfo=UTC) - EPOCH) // MILLISECOND for year in (1900, 2200))
_DATES = {r"\d{4}-\d\d-\d\d?": "%Y-%m-%d", r"\d{4}/\d\d/\d\d?": "%Y/%m/%d", r"\d\d/[A-Za-z]{3}/\d{4}": "%d/%b/%Y"}
_TIME = r"(\d\d?:\d\d):([0-5]\d|60)(?:[.,](\d*))? ?(Z|UTC|[+-]\d\d(?::?[0-5]\d)?)?"


def _fraction(digits):
    """Milliseconds: rounded to microseconds, and then truncated."""
    return (int((digits or "")[:7].ljust(7, "0")) + 5) // 10_000


def _millis(text, pattern):
    return (datetime.strptime(text, pattern + "%z") - EPOCH) // MILLISECOND


def _with_time(date, pattern, text):
    if not (match := re.fullmatch(_TIME, text, re.ASCII)):
        raise ValueError(text)
    minute, second, fraction, zone = match.groups()
    offset = zone.ljust(5, "0") if zone and zone[0] in "+-" else "Z"
    start = _millis(f"{date} {minute}{offset}", f"{pattern} %H:%M")
    return start + 1000 * int(second) + _fraction(fraction), ZONED if zone else LOCAL


def _oracle(text):
    """The milliseconds and the kind. Raises ValueError for text that is no timestamp."""
    if match := re.fullmatch(r"(\d{9,19})(?:[.,](\d*))?", text, re.ASCII):
        digits, value = len(match[1]), int(match[1])
        if not 0 < value < 2**63:
            raise ValueError(text)
        return value * 1000 + _fraction(match[2]) if digits < 11 else value // 1000 ** ((digits - 11) // 3), ZONED
    for shape, pattern in _DATES.items():
        if len(text) >= 10 and (match := re.fullmatch(f"({shape})(?:[T :](.*))?", text, re.ASCII)):
            if match[2] is None:
                return _millis(match[1] + "Z", pattern), DATE_ONLY
            return _with_time(match[1], pattern, match[2])
    time, kind = _with_time("1970", "%Y", text)
    return time, TIME_ONLY if kind == LOCAL else UNPARSED


def _parsed(data, span):
    times, kinds = parse_timestamps(data, span)
    return [(time, kind) if kind else None for time, kind in zip(times.tolist(), kinds.tolist(), strict=True)]


def check(text):
    try:
        time, kind = _oracle(text.decode("latin-1"))
        expected = (time, kind) if kind and FIRST <= time < END else None
    except ValueError:
        expected = None
    (found,) = _parsed(*alone(text))
    # The kernel's table of months ends where the range does, though an offset could bring a later date back into it.
    outside = re.match(rb"(\d\d/\w+/)?(1899|2200)[-/T :]", text) and found is None
    assert found == expected or outside, (found, expected)


def _timestamp(rng):
    zone = timezone(timedelta(minutes=15 * rng.randint(-95, 95)))
    time = (EPOCH + rng.randint(FIRST - 10**10, END + 10**10) * MILLISECOND).astimezone(zone)
    fraction = rng.choice(("", "", ".%f", ",%f", ".%f999", ".5", ".9999996"))
    if rng.random() < 0.2:
        return str(abs(int(time.timestamp() * rng.choice((1, 10**3, 10**6, 10**9))))) + time.strftime(fraction)
    date = rng.choice(list(_DATES.values()))
    clock = "%H:%M:%S" + fraction + rng.choice(("", "Z", " UTC", "%z", " %z", time.isoformat()[-6:], f"{time:%z}"[:3]))
    return time.strftime(rng.choice((date, clock, *(date + separator + clock for separator in "T :"))))


def fuzz(rng):
    texts = [_timestamp(rng).encode() for _ in range(200)]
    texts = [each for text in texts for each in (text, mutate(rng, text, texts), text, mutate(rng, text, texts))]
    check_each(check, texts)
    # The kernel reuses its result for a repeated value.
    for text, found in zip(texts, _parsed(*packed(texts)), strict=True):
        assert [found] == _parsed(*alone(text)), text
    return len(texts)
