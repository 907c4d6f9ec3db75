"""`Parser` on mutated lines of every format: it raises nothing, and a line's result is its own."""

from contextlib import suppress
from functools import cache, partial

import numpy as np

from flowgauge.errors import InputError
from flowgauge.io.logs.parser import Parser
from flowgauge.schemas.batches import MALFORMED, PAGE_VIEW
from flowgauge.schemas.behaviour import INTERNAL, TRAITS, as_records
from flowgauge.settings import Settings
from tests.fuzz.mutation import check_each, mutate
from tests.io.logs import writers
from tests.io.logs.test_formats import CUSTOM, SAVED
from tests.support import ROOT

NO_HEADER = [(0, None)]
SETTINGS = (
    Settings(),
    Settings(counting=1, timezone="Europe/Paris"),
    Settings(log_formats=[*CUSTOM, "auto"], keep_bots=True, time_format="dmy"),
)
_LINES_A_ROUND, _LINES_ALONE = 1000, 40


@cache
def sample_files():
    """The first lines of a file of each format that the other tests know."""
    requests = writers.requests(12)
    texts = [write(requests) for write in writers.FILES.values()] + list(SAVED.values())
    texts += [writers.joined(map(write, requests)) for write in CUSTOM.values()]
    cases = [path.read_bytes() for path in sorted((ROOT / "tests" / "cli" / "cases").rglob("*")) if path.is_file()]
    files = [text if isinstance(text, bytes) else text.encode() for text in texts] + cases
    return [file.rstrip(b"\n").split(b"\n")[:20] for file in files if file]


def _outcomes(lines):
    """Each line's reason, error and time; and for a page view, all that is stored of it."""
    views, rejects = lines.results("the input", np.arange(len(lines)))
    assert views.feed.reasons.sum() == len(lines)
    assert (len(rejects.text) if rejects else 0) == (lines.reason == MALFORMED).sum() == (lines.error > 0).sum()
    outcomes = list(zip(lines.reason.tolist(), lines.error.tolist(), lines.time.tolist(), strict=True))
    columns = []
    if lines.behaviour:
        columns = lines.behaviour[0], (traits := as_records(lines.behaviour[1].copy(), TRAITS))
        traits["flags"] &= ~np.uint16(INTERNAL)  # It marks a sample of the block's views.
    for at in np.flatnonzero(lines.reason == PAGE_VIEW).tolist():
        stored = [column[at].tobytes() for column in columns]
        outcomes[at] += (int(lines.visitor[at]), lines.names[lines.section[at]], *stored)
    return outcomes


def check_line(parser, line):
    """A line that is a whole buffer, from its first byte to its last, reads as it does between two others."""
    if line:
        (found,), (_, expected, _) = map(_outcomes, (parser.parse(line, NO_HEADER), parser.parse_each([line] * 3)))
        assert found == expected, (found, expected)


def check_file(parser, text):
    """A last newline changes nothing. Only a table whose dates are ambiguous may be refused."""
    with suppress(InputError):
        if text and not text.endswith(b"\n"):
            assert _outcomes(parser.parse(text)) == _outcomes(parser.parse(text + b"\n"))


def fuzz_lines(rng):
    parser = Parser(rng.choice(SETTINGS), 1)
    samples = [rng.choice(rng.choice(sample_files())) for _ in range(_LINES_A_ROUND)]
    lines = [mutate(rng, line, samples) if rng.random() < 0.9 else line for line in samples]
    order = rng.sample(range(len(lines)), len(lines))
    try:
        together = _outcomes(parser.parse(b"\n".join([*lines, b""]), NO_HEADER))
        halves = order[: len(order) // 2], order[len(order) // 2 :]
        shuffled = [each for half in halves for each in _outcomes(parser.parse_each([lines[at] for at in half]))]
    except Exception:
        check_each(partial(check_line, parser), lines)  # Names the line, if one alone is the cause.
        raise
    for at, found in zip(order, shuffled, strict=True):
        assert found == together[at], (lines[at], found, together[at])
    for line, expected in zip(lines[:_LINES_ALONE], together, strict=False):
        try:
            assert not line or _outcomes(parser.parse(line, NO_HEADER)) == [expected], line
        except Exception:
            check_each(partial(check_line, parser), [line])
            raise
    return len(lines)


def fuzz_files(rng):
    """Whole inputs, whose headers are mutated too."""
    texts = []
    for lines in rng.sample(sample_files(), 5):
        edited = [mutate(rng, line, lines) if rng.random() < 0.3 else line for line in lines]
        texts.append(b"\n".join([*edited, mutate(rng, lines[-1], lines)]))
    return check_each(partial(check_file, Parser(rng.choice(SETTINGS), 1)), texts)
