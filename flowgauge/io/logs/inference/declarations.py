"""What inference adds to the settings, as `--log-format`, `--field` and `--page-events` take it."""

import shlex
from dataclasses import dataclass, field, replace

from flowgauge.schemas.codec import stored_as
from flowgauge.settings import Settings


@stored_as("declarations")
@dataclass(frozen=True)
class Declarations:
    """`fields` has the names for each role, in order of rank."""

    formats: list[str] = field(default_factory=list)
    fields: dict[str, list[str]] = field(default_factory=dict)
    page_events: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.formats or self.fields or self.page_events)

    def __add__(self, other: "Declarations") -> "Declarations":
        names = {role: [*self.fields.get(role, ()), *other.fields.get(role, ())] for role in self.fields | other.fields}
        fields = {role: list(dict.fromkeys(each)) for role, each in names.items()}
        events = sorted({*self.page_events, *other.page_events})
        return Declarations(list(dict.fromkeys([*self.formats, *other.formats])), fields, events)

    def added_to(self, settings: Settings) -> Settings:
        """The user's own settings outrank these, and with no "auto" among the formats none is added."""
        if not self or "auto" not in settings.log_formats:
            return settings
        fields = {role: "|".join(names) for role, names in self.fields.items()} | dict(settings.fields)
        formats = tuple(dict.fromkeys([*settings.log_formats, *self.formats]))
        events = *settings.page_events, *self.page_events * (settings.page_events == Settings.page_events)
        return replace(settings, log_formats=formats, fields=tuple(fields.items()), page_events=events)

    @property
    def notes(self) -> list[str]:
        """For the user, who should check them."""
        flags = [("--log-format", text) for text in self.formats]
        flags += [("--field", f"{role}={'|'.join(names)}") for role, names in self.fields.items()]
        flags += [("--page-events", ",".join(self.page_events))] * bool(self.page_events)
        typed = shlex.join(part for flag in flags for part in flag)
        return [f"No known format fitted cleanly, so this was inferred: {typed}; check it with inspect"] * bool(self)
