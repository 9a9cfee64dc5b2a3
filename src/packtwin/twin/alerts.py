"""An alert, and the steps of its life."""

import hashlib
import json
from datetime import datetime
from typing import Any, Literal, NamedTuple, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, computed_field

from packtwin.estimators import alarms
from packtwin.estimators.compiled import Record
from packtwin.estimators.mismatch import VERDICTS
from packtwin.twin.alert_kinds import KINDS, Severity
from packtwin.twin.health import moment
from packtwin.twin.settings import PackSettings

State = Literal["raised", "acknowledged", "shelved", "cleared"]
Event = Literal["raised", "acknowledged", "shelved", "unshelved", "cleared"]


_AMPERES = ("charge_current_high", "discharge_current_high", "current_offset")
_FLAGS = ("sensor_frozen", "sensor_impossible", "current_inverted", "profile_mismatch")


class Alert(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    alert_id: str = Field(description="Made from the subject, the kind and `raised_at`, so a redelivery repeats it.")
    kind: str
    severity: Severity
    title: str
    site: str
    rack: str | None
    pack_id: str | None = Field(description="Null for an alert on a whole rack or site.")
    evidence: str = Field(description="As it was when the alert was raised.")
    value: float | None
    limit: float | None
    action: str
    raised_at: AwareDatetime = Field(description="In the telemetry's time, as is the next.")
    cleared_at: AwareDatetime | None = None
    acknowledged_at: AwareDatetime | None = Field(default=None, description="By the server's clock, as is the next.")
    shelved_until: AwareDatetime | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def state(self) -> State:
        if self.cleared_at:
            return "cleared"
        return "shelved" if self.shelved_until else "acknowledged" if self.acknowledged_at else "raised"


class AlertEvent(Alert):
    """One step in an alert's life, with the alert as it then stands."""

    version: Literal[1] = 1
    id: str = Field(description="The same each time this event is delivered.")
    event: Event
    time: AwareDatetime
    by: str | None = Field(default=None, description="What the operator gave as their name.")
    note: str | None = None

    @classmethod
    def of(cls, alert: Alert, event: Event, time: datetime, **more: str | None) -> Self:
        """An alert is raised, acknowledged and cleared once, but may be shelved many times."""
        suffix = f":{time:%Y%m%dT%H%M%S%f}" if event in ("shelved", "unshelved") else ""
        fields: dict[str, Any] = {name: getattr(alert, name) for name in Alert.model_fields} | more
        return cls(id=f"{alert.alert_id}:{event}{suffix}", event=event, time=time, **fields)


class Subject(NamedTuple):
    site: str
    rack: str | None
    pack_id: str | None


def new_alert(
    kind: str,
    subject: Subject,
    raised_at: datetime,
    value: float | None = None,
    limit: float | None = None,
    **words: str,
) -> Alert:
    named = ["pack", subject.pack_id] if subject.pack_id is not None else ["rack", subject.rack]
    return Alert(
        alert_id=hashlib.sha256(json.dumps([*named, kind, raised_at.timestamp()]).encode()).hexdigest()[:20],
        kind=kind,
        severity=KINDS[kind].severity,
        title=KINDS[kind].title,
        evidence=KINDS[kind].evidence.format(value=value, limit=limit, **words),
        value=value,
        limit=limit,
        action=KINDS[kind].action,
        raised_at=raised_at,
        **subject._asdict(),
    )


def pack_event(pack_id: str, settings: PackSettings, rules: Record, event: Record, stamp_s: float) -> AlertEvent:
    """From one of `alarms.watch_packs`."""
    kind, subject = alarms.KINDS[event["kind"]], Subject(settings.site, settings.rack, pack_id)
    raised_at, value, limit = (
        moment(float(event["raised_s"])),
        float(event["value"]),
        float(rules["limit"][event["kind"]]),
    )
    if kind in _FLAGS:
        probes = [name for bit, name in enumerate(("voltage", "current", "temperature")) if int(value) >> bit & 1]
        verdict = VERDICTS[int(value) % len(VERDICTS)].replace("_", " ")
        alert = new_alert(kind, subject, raised_at, probes=" and ".join(probes), verdict=verdict)
    else:
        scale = settings.capacity_ah if kind in _AMPERES else 1.0
        # The limit is NaN if the rule has been turned off since it raised this alert.
        alert = new_alert(kind, subject, raised_at, scale * value, scale * (limit if limit == limit else value))
    if event["active"]:
        return AlertEvent.of(alert, "raised", raised_at)
    return AlertEvent.of(alert.model_copy(update={"cleared_at": moment(stamp_s)}), "cleared", moment(stamp_s))
