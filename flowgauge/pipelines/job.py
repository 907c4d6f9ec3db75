"""Everything that decides a run's results."""

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

from flowgauge.models.gravity import Gravity
from flowgauge.models.protocol import Model
from flowgauge.settings import Settings


@dataclass(frozen=True)
class Job:
    """`shards` alone changes no result. It decides how the state is laid out."""

    settings: Settings
    model: Model
    gravity: Gravity
    reference: tuple[str, str] | None = None
    shards: int = 1

    def with_sections(self, sections: list[str]) -> "Job":
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, sections=tuple(sections)))

    def describe(self) -> dict[str, Any]:
        """The settings as JSON values."""
        model: Any = self.model
        described = {
            **dataclasses.asdict(self.settings),
            "model": {
                "name": model.name,
                **(dataclasses.asdict(model) if dataclasses.is_dataclass(type(model)) else {}),
            },
            "gravity": {**dataclasses.asdict(self.gravity), "reference": self.reference},
        }
        plain: dict[str, Any] = json.loads(json.dumps(described, default=repr))
        return plain
