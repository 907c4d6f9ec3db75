"""A table gives the same columns, however it was saved."""

import bz2
import gzip
import json
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet

from flowgauge.errors import InputError
from flowgauge.io.tables.sheets.dialect import detect_dialect
from flowgauge.io.tables.sheets.label_variants import merge_variants
from flowgauge.io.tables.sheets.numbers import read_numbers
from flowgauge.io.tables.sheets.sheet import Sheet, as_text
from flowgauge.io.tables.sheets.sheet_reader import read_sheet

COLUMNS = {"day": ["2024-01-01", "2024-01-02", "2024-01-03"], "café": ["a€", None, "c"], "n": ["1", "22", "3"]}
CLEAN = "day,café,n\n2024-01-01,a€,1\n2024-01-02,,22\n2024-01-03,c,3\n"
HEADER, BODY = CLEAN.split("\n", 1)
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
SAVED = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    **{f"separator {text!r}": CLEAN.replace(",", text) for text in ("\t", ";", "|", " , ")},
    **{f"ending {text!r}": CLEAN.replace("\n", text) for text in ("\r\n", "\r", ",\n", "\n\n", "\n,,\n")},
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "Visits, by day\nExported,2024-02-01\n\n" + CLEAN,
    "padded titles": "Visits,,\n2024-02-01,,\n,,\n" + CLEAN,
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "units": f"{HEADER}\n(UTC),(name),(visits)\n{BODY}",
    "sparse units": f"{HEADER}\n,,-\n{BODY}",
    "totals": CLEAN + "Total,,26\nSource: the till\n",
    "joined files": CLEAN.replace("2024-01-03", f"{HEADER}\n2024-01-03"),
    "stray byte": CLEAN.encode().replace("é".encode(), b"\xe9"),
    "json lines": "".join(json.dumps(record) + "\n" for record in RECORDS),
    "json array": json.dumps(RECORDS),
    "json of mixed types": "".join(json.dumps(record) + "\n" for record in RECORDS).replace('"22"', "22"),
}


def read(tmp_path, content):
    (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_sheet(tmp_path / "table")


def texts(sheet):
    return {name: as_text(column).to_pylist() for name, column in sheet.columns.items()}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving(tmp_path, way):
    assert texts(read(tmp_path, SAVED[way])) == COLUMNS


def test_parquet_file_and_folder(tmp_path):
    table = pa.table(COLUMNS)
    parquet.write_table(table, tmp_path / "one")
    parquet.write_to_dataset(table, tmp_path / "many", partition_cols=["day"])
    assert texts(read_sheet(tmp_path / "one")) == texts(read_sheet(tmp_path / "many")) == COLUMNS
    parquet.write_table(table.select(["n"]), tmp_path / "many" / "other.parquet")
    with pytest.raises(InputError, match="not one Parquet table"):
        read_sheet(tmp_path / "many")


def test_no_header_and_numeric_header(tmp_path):
    assert list(texts(read(tmp_path, BODY)).values()) == list(COLUMNS.values())
    assert list(read(tmp_path, "time,101,102\n2024-01-01,1,2\n2024-01-02,3,4\n").columns) == ["time", "101", "102"]


def test_a_bad_first_row_is_not_taken_for_the_header(tmp_path):
    sheet = read(tmp_path, CLEAN.replace("2024-01-01", "oops"))
    assert sheet.columns["day"][0].as_py() == "oops" and sheet.rows.tolist() == [2, 3, 4]


def test_dialect_from_a_truncated_head():
    data = b"\xef\xbb\xbfReport\r\n\r\nt;x\r\n" + b"2024-01-01;1,5\r\n" * 9
    dialect = detect_dialect(data[:-7])
    assert (dialect.separator, dialect.names, dialect.skip_lines) == (";", ("t", "x"), 3)
    assert data[dialect.start :] == b"2024-01-01;1,5\r\n" * 9


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (CLEAN + "2024-01-04,d,1,234\n", "row 5 has 4 cells"),
        (CLEAN.replace("22", '"22'), "row 3 opens a quote"),
        ('{"a": 1}\n{"a": \n', "row 2 is not a JSON object"),
        (bytes(range(256)), "not text"),
        (b"PAR1 and no more", "damaged"),
    ],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "book", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(InputError, match="save the sheet as CSV"):
        read_sheet(tmp_path / "book")


def numbers(cells, separator=",", decimal=None):
    return read_numbers(Sheet("t", {"x": pa.array(cells)}, np.arange(len(cells)), separator), "x", decimal)


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["12.0", "1.2E+03", "+4", "N/A", None, "\uff12"], ",", [12, 1200, 4, np.nan, np.nan, 2]),
        (["1.187E+03", "1.234E+03"], ",", [1187, 1234]),
        (["1,234", "7"], ",", [1234, 7]),
        (["1.234", "7"], ";", [1234, 7]),
        (["1.034", "987"], ",", [1034, 987]),
        (["1.234,5", "2,000", "1,2E+03"], ";", [1234.5, 2, 1200]),
        (["1.234", "0.500"], ";", [1.234, 0.5]),
        (["1\u202f234", "1'234", "12,34,567"], ",", [1234, 1234, 1234567]),
    ],
)
def test_numbers(cells, separator, expected):
    values, invalid = numbers(cells, separator)
    np.testing.assert_array_equal(values, expected)
    assert not invalid.any()


def test_numbers_that_cannot_be_read():
    assert numbers(["1", "12 visits", "inf", "1 2"])[1].tolist() == [False, True, True, True]
    with pytest.raises(InputError, match="--decimal"):
        numbers(["12.000", "7.000"])
    assert [numbers(["12.000"], decimal=mark)[0][0] for mark in ".,"] == [12, 12000]


def test_label_variants():
    notes, labels = [], ["Opéra 1"] * 10 + ["Ope\u0301ra\u00a01", "OPÉRA 1", "a", "A"]
    assert merge_variants([pa.array(labels)], notes)[0].to_pylist() == ["Opéra 1"] * 12 + ["a", "A"]
    assert "as one label" in notes[0] and "as two labels" in notes[1]


@pytest.mark.parametrize("first", ["# exported today", "// exported today", "```json"])
def test_json_lines_below_other_text_are_not_taken_for_csv(tmp_path, first):
    (tmp_path / "a.jsonl").write_text("\n".join([first, *map(json.dumps, RECORDS)]))
    with pytest.raises(InputError, match="row 1 is not a JSON object"):
        read_sheet(tmp_path / "a.jsonl")
