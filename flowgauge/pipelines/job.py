"""Everything that decides a run's results."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from flowgauge.io.logs.inference.declarations import Declarations
from flowgauge.models.ahead import Ahead, require_horizon
from flowgauge.models.gravity import Gravity
from flowgauge.models.protocol import Model
from flowgauge.pipelines.placeholder import PLACEHOLDER
from flowgauge.schemas.tables import TABLES
from flowgauge.settings import Settings
from flowgauge.stages.incidents.policy import Alerting

_MAX_NUMBERS, _COLUMNS = 60_000_000, 20


@dataclass(frozen=True)
class Job:
    """`shards` alone changes no result. It decides how the state is laid out.

    `tables` are those that are written. A job that `may_resume` runs every stage even so, for a later run's sake.
    """

    settings: Settings
    model: Model
    gravity: Gravity
    reference: tuple[str, str] | None = None
    shards: int = 1
    alerting: Alerting = dataclasses.field(default_factory=Alerting)
    horizon: int = 1
    inferred: Declarations = dataclasses.field(default_factory=Declarations)
    tables: tuple[str, ...] = tuple(TABLES)
    may_resume: bool = True

    def __post_init__(self) -> None:
        require_horizon(self.horizon)

    @property
    def forecaster(self) -> Model:
        return Ahead(self.model, self.horizon) if self.horizon > 1 else self.model

    @property
    def budget(self) -> int:
        """The windows times flows whose results a local micro-batch may hold in memory."""
        return _MAX_NUMBERS // (_COLUMNS + len(self.forecaster.extras))

    @property
    def parsing(self) -> Settings:
        """The settings, with the format that was inferred."""
        return self.inferred.added_to(self.settings)

    def with_sections(self, sections: Sequence[str]) -> "Job":
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, sections=tuple(sections)))

    @property
    def sections(self) -> tuple[str, ...]:
        """Those that the stages of a live run work with."""
        return self.settings.sections or PLACEHOLDER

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
            "horizon": self.horizon,
            "false_alarms_a_day": self.alerting.false_alarms,
            "mutes": [vars(mute) for mute in self.alerting.mutes],
        }
        values: dict[str, Any] = json.loads(json.dumps(described, default=str))
        return values
