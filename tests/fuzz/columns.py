"""The column reader, against `csv`."""

import csv
import io
from functools import partial

from flowgauge.io.logs.escapes import unescape
from flowgauge.io.logs.fields import ROLES
from flowgauge.io.logs.kernels.column_reader import ColumnReader
from flowgauge.io.logs.parse_errors import ParseError
from tests.fuzz.buffers import alone, text_at
from tests.fuzz.mutation import check_each, mutate

NAMES = ("time", "path", "agent", "host", "referrer")
READERS = {separator: ColumnReader(NAMES, separator, ()) for separator in ",;|\t "}
_BLANKS = bytes(range(33))


def _row(rng, separator):
    cells = ["".join(rng.choices('ab1é ",;|\t\n\\=', k=rng.randrange(5))) for _ in range(rng.randint(1, 7))]
    out, quoting = io.StringIO(), rng.choice((csv.QUOTE_MINIMAL, csv.QUOTE_ALL))
    csv.writer(out, delimiter=separator, quoting=quoting).writerow(cells)
    return out.getvalue().removesuffix("\r\n").encode()


def check(separator, line):
    data, span = alone(line)
    split = READERS[separator].split(data, *span)
    found = [text_at(data, split.fields[0].spans[ROLES.index(name)]) for name in NAMES]
    # `csv` has no rule for a spreadsheet's ="...", nor for a W3C log's choice between spaces and tabs.
    if b'="' in line or (separator == " " and b"\t" in line):
        return
    text = (line.rstrip(_BLANKS) if separator == " " else line).decode("latin-1")
    try:
        (row,) = csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True)
    except csv.Error as error:
        if "unexpected end of data" in str(error) and separator not in "\t ":
            assert split.error[0] == ParseError.COLUMN_COUNT
        return
    cells = [cell.encode("latin-1").strip(_BLANKS) for cell in row]
    misshapen = any(cells[len(NAMES) :]) or (separator == " " and len(cells) < len(NAMES))
    assert split.error[0] == (ParseError.BLANK if not any(cells) else ParseError.COLUMN_COUNT * misshapen), split.error
    for cell, expected in zip(found, cells + [b""] * len(NAMES), strict=False):
        # A span keeps its doubled quotes, which stand for themselves in a cell that is not quoted.
        assert expected in (cell, unescape(cell, "quotes")), (separator, found, cells)


def fuzz(rng):
    separator = rng.choice(list(READERS))
    lines = [_row(rng, separator) for _ in range(200)]
    return check_each(partial(check, separator), lines + [mutate(rng, line, lines) for line in lines * 2])
