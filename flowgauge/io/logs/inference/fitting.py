"""Fits the settings to samples of the inputs: proposes declarations, and keeps those that the parser bears out."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from flowgauge.errors import InputError
from flowgauge.io.logs.headers import MAX_PREAMBLE_LINES
from flowgauge.io.logs.inference.declarations import Declarations
from flowgauge.io.logs.inference.proposals import Layer
from flowgauge.io.logs.inference.readings import Sample, read_sample
from flowgauge.io.logs.inference.roles import AmbiguityError
from flowgauge.io.logs.parser import Parser
from flowgauge.schemas.batches import COMMENT, MALFORMED
from flowgauge.settings import Settings

SAMPLE_BYTES = 1 << 20
_SAMPLE_LINES, _MAX_LINE_BYTES = 300, 1 << 16
_MAX_PROPOSALS, _KEPT_SAMPLES = 4, 6


def sample_block(head: bytes, is_whole: bool) -> bytes:
    """An input's first lines, which may hold a header, and some 300 more from all over its `head`."""
    lines = head.split(b"\n")[: None if is_whole else -1]
    step = max((len(lines) - MAX_PREAMBLE_LINES) // _SAMPLE_LINES, 1)
    chosen = (line for at, line in enumerate(lines) if at <= MAX_PREAMBLE_LINES or not at % step or line[:1] == b"#")
    return b"".join(line + b"\n" for line in chosen if len(line) < _MAX_LINE_BYTES) * bool(head.strip())


def _requests(sample: Sample) -> list[int]:
    return [row for row, skipped in enumerate(sample.skipped) if not skipped]


class Fitter:
    """Gathers `declarations`, from those that a state has kept, as it is shown samples.

    Without `recheck`, a sample that is mostly read is left as it is, so that a state's counts keep their meaning.

    Attributes:
        samples: The first few that it has fitted, by name.
        lacking: For each that would be a log but for a time, a path or a client, which of those it lacks.
    """

    def __init__(
        self, settings: Settings, known: Declarations | None = None, recheck: bool = True, **parsing: Any
    ) -> None:
        self._settings, self._recheck, self._base = settings, recheck, Parser(settings, **parsing)
        self.declarations = known or Declarations()
        self.samples: dict[str, bytes] = {}
        self.lacking: dict[str, str] = {}

    @property
    def parser(self) -> Parser:
        return replace(self._base, settings=self.declarations.added_to(self._settings))

    def reads(self, block: bytes) -> bool:
        """Whether the parser reads most of a sample."""
        with suppress(InputError):
            reasons = self.parser.parse(block).reason
            return bool((reasons < COMMENT).sum() > (reasons == MALFORMED).sum())
        return False

    def fit(self, name: str, block: bytes) -> Parser:
        """Add whatever this sample needs. Raises if it is ambiguous."""
        if block and len(self.samples) < _KEPT_SAMPLES:
            self.samples[name] = block
        if block and "auto" in self._settings.log_formats and (self._recheck or not self.reads(block)):
            try:
                self._extend(name, block)
            except AmbiguityError as error:
                raise InputError(f"{name} is ambiguous: {error}") from None
            except InputError:
                pass  # Reading the input will say the same, under its own name.
        return self.parser

    def _extend(self, name: str, block: bytes) -> None:
        sample, lacking = read_sample(block, self.parser.settings), list[str]()
        for _ in range(_MAX_PROPOSALS):
            if not (improved := self._improve(block, sample, lacking)):
                break
            self.declarations, sample = improved
        if lacking and not sample.fitted:
            self.lacking[name] = lacking[0]

    def _improve(self, block: bytes, sample: Sample, lacking: list[str]) -> tuple[Declarations, Sample] | None:
        """The first proposal that changes the reading, loses no line, and leaves a fifth of the lines read."""
        given, rows = frozenset(role for role, _ in self._settings.fields), _requests(sample)
        for proposal in (
            Layer(sample, self.parser.settings, given, lacking, sample.texts, rows).propose() if rows else ()
        ):
            if (proposed := self.declarations + proposal) != self.declarations:
                with suppress(InputError):
                    after = read_sample(block, proposed.added_to(self._settings))
                    is_changed = (after.fitted, after.readings) != (sample.fitted, sample.readings)
                    if is_changed and after.fitted >= max(sample.fitted, len(rows) / 5):
                        return proposed, after
        return None
