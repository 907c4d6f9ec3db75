"""Reads the values of options. Nothing heavy may be imported here."""

import argparse
import re
from collections.abc import Callable
from typing import TypeVar

from flowgauge.errors import InputError
from flowgauge.times import parse_duration, parse_time

T = TypeVar("T")


def typed(convert: Callable[[str], T]) -> Callable[[str], T]:
    def checked(text: str) -> T:
        try:
            return convert(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def whole(minimum: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not re.fullmatch(r"[0-9][0-9_]{0,17}(?<!_)", text) or int(text.replace("_", "")) < minimum:
            raise InputError(f"{text!r} is not a whole number of {minimum} or more")
        return int(text.replace("_", ""))

    return typed(convert)


def listed(text: str) -> tuple[str, ...]:
    return tuple(item.strip() for item in text.split(",") if item.strip())


def statuses(text: str) -> tuple[int, ...]:
    if not all(re.fullmatch(r"[1-9]([0-9]{2}|xx)", item) for item in listed(text)):
        raise InputError(f"{text!r} is not a list of statuses; write it like 2xx,304")
    patterns = [item.removesuffix("xx") for item in listed(text)]
    return tuple(status for status in range(100, 1000) if str(status).startswith(tuple(patterns)))


def flow(text: str) -> tuple[str, ...]:
    if len(listed(text)) != 2:
        raise InputError(f"{text!r} is not a flow; write its origin and destination like /,/world")
    return listed(text)


def discount(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def start(text: str) -> str | int:
    if text in ("earliest", "latest"):
        return text
    try:
        return parse_time(text)
    except InputError:
        raise InputError(
            f"{text!r} is no place to start; give earliest, latest or a time like 2026-03-01T09:00Z"
        ) from None


duration = typed(parse_duration)
AUTO = "auto"


def window(text: str) -> int | str:
    return AUTO if text.strip().lower() == AUTO else duration(text)
