"""What inference adds to the settings: formats as `--log-format` takes them, and names as `--field` does."""

from dataclasses import dataclass, field, replace

from flowgauge.schemas.codec import stored_as
from flowgauge.settings import Settings


@stored_as("declarations")
@dataclass(frozen=True)
class Declarations:
    """`fields` has the names for each role, in order of rank."""

    formats: list[str] = field(default_factory=list)
    fields: dict[str, list[str]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.formats or self.fields)

    def __add__(self, other: "Declarations") -> "Declarations":
        names = {role: [*self.fields.get(role, ()), *other.fields.get(role, ())] for role in self.fields | other.fields}
        fields = {role: list(dict.fromkeys(each)) for role, each in names.items()}
        return Declarations(list(dict.fromkeys([*self.formats, *other.formats])), fields)

    def added_to(self, settings: Settings) -> Settings:
        """The user's own formats and fields outrank these, and with no "auto" among the formats none is added."""
        if not self or "auto" not in settings.log_formats:
            return settings
        fields = {role: "|".join(names) for role, names in self.fields.items()} | dict(settings.fields)
        formats = tuple(dict.fromkeys([*settings.log_formats, *self.formats]))
        return replace(settings, log_formats=formats, fields=tuple(fields.items()))

    @property
    def notes(self) -> list[str]:
        """For the user, who should check them."""
        flags = [f"--log-format {text!r}" for text in self.formats]
        flags += [f"--field {role}={'|'.join(names)}" for role, names in self.fields.items()]
        return [
            f"No known format fitted cleanly, so this was inferred: {' '.join(flags)}; check it with inspect"
        ] * bool(self)
