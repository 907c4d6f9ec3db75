"""What a user can say about a table."""

from dataclasses import dataclass

from flowgauge.errors import InputError

_DECIMAL_MARKS = {None: None, "point": ".", "comma": ","}


@dataclass(frozen=True)
class TableOptions:
    """Whatever is left out is found in the table. A column is given by its name, in any case, or its number.

    Attributes:
        time: The time column, or those that make up the time, with commas between.
        series: The columns that name each row's series.
        count: The columns that hold counts, or "none" to count the rows.
        window: Seconds in a window. A multiple of `flowgauge.times.MONTH` is calendar months.
        timezone: The zone of times that name none, such as Europe/Paris or +02:00. The default is UTC.
        time_format: dmy, mdy, ymd, excel, a unit of epoch time, or a `strptime` pattern.
        decimal: The decimal mark, "point" or "comma".
        sheet: Which of a file's several tables to read, by its name or number.
        round: Whether to round fractional counts to whole numbers.
        cumulative: Whether the counts are running totals, of which to take the differences.
    """

    time: str | None = None
    series: tuple[str, ...] = ()
    count: tuple[str, ...] = ()
    origin: str | None = None
    destination: str | None = None
    window: int | None = None
    timezone: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    round: bool = False
    cumulative: bool = False

    @property
    def decimal_mark(self) -> str | None:
        if self.decimal not in _DECIMAL_MARKS:
            raise InputError(f"{self.decimal!r} is not a decimal mark; give --decimal point or --decimal comma")
        return _DECIMAL_MARKS[self.decimal]
