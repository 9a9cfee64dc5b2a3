"""What an alert says: its severity, evidence and suggested action, and the steps of its life."""

import hashlib
import json
from datetime import datetime
from typing import Any, Literal, NamedTuple, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, computed_field

from packtwin.estimators import alarms
from packtwin.estimators.compiled import Record
from packtwin.estimators.mismatch import VERDICTS
from packtwin.twin.health import moment
from packtwin.twin.settings import PackSettings

Severity = Literal["critical", "warning", "notice"]
SEVERITIES: tuple[Severity, ...] = ("notice", "warning", "critical")
State = Literal["raised", "acknowledged", "shelved", "cleared"]
Event = Literal["raised", "acknowledged", "shelved", "unshelved", "cleared"]


class Kind(NamedTuple):
    severity: Severity
    title: str
    evidence: str
    action: str


KINDS = {
    "soc_low": Kind(
        "warning",
        "SOC low",
        "SOC is at most {value:.1%}, against a limit of {limit:.1%}.",
        "Stop discharging, and charge the pack soon.",
    ),
    "soc_high": Kind(
        "warning",
        "SOC high",
        "SOC is at least {value:.1%}, against a limit of {limit:.1%}.",
        "Stop charging, and check the dispatch limits.",
    ),
    "voltage_low": Kind(
        "critical",
        "Cell voltage low",
        "A cell is at {value:.3f} V, against a limit of {limit:.3f} V.",
        "Stop discharging, and find out why the BMS has not.",
    ),
    "voltage_high": Kind(
        "critical",
        "Cell voltage high",
        "A cell is at {value:.3f} V, against a limit of {limit:.3f} V.",
        "Stop charging, and find out why the BMS has not.",
    ),
    "charge_current_high": Kind(
        "warning",
        "Charge current high",
        "It charges at {value:.4g} A, against a limit of {limit:.4g} A.",
        "Lower the power, and check how current is shared in the rack.",
    ),
    "discharge_current_high": Kind(
        "warning",
        "Discharge current high",
        "It discharges at {value:.4g} A, against a limit of {limit:.4g} A.",
        "Lower the power, and check how current is shared in the rack.",
    ),
    "temperature_low": Kind(
        "warning",
        "Temperature low",
        "It is at {value:.1f} °C, against a limit of {limit:.1f} °C.",
        "Do not charge it until it is warm. Check the heating.",
    ),
    "temperature_high": Kind(
        "critical",
        "Temperature high",
        "It is at {value:.1f} °C, against a limit of {limit:.1f} °C.",
        "Take the load off, and check the cooling.",
    ),
    "temperature_rise": Kind(
        "critical",
        "Temperature rising fast",
        "It warms by {value:.1f} °C a minute, against a limit of {limit:.1f}.",
        "Follow the site's procedure for a thermal event now.",
    ),
    "cell_imbalance": Kind(
        "warning",
        "Cells out of balance",
        "Its cells differ by {value:.3f} V at middle SOC, against a limit of {limit:.3f} V.",
        "Balance the pack. If it comes back, look for a weak cell or a loose joint.",
    ),
    "bms_soc_disagrees": Kind(
        "notice",
        "BMS SOC disagrees",
        "The BMS's SOC is {value:.1%} outside the twin's band, against a limit of {limit:.1%}.",
        "Charge the pack to full so that the BMS can recalibrate.",
    ),
    "current_offset": Kind(
        "warning",
        "Current sensor offset",
        "The current sensor is off by at least {value:.3g} A, against a limit of {limit:.3g} A.",
        "Zero the sensor, and look for a load that bypasses it.",
    ),
    "sensor_frozen": Kind(
        "warning",
        "Sensor stale",
        "The {probes} reading has stopped changing or arriving.",
        "Check the sensor, its wiring and the gateway's polling.",
    ),
    "sensor_impossible": Kind(
        "warning",
        "Impossible readings",
        "Several recent readings were impossible, and were not used.",
        "Check the sensors and their wiring, and the series count and units.",
    ),
    "current_inverted": Kind(
        "critical",
        "Current inverted",
        "The voltage falls when the current rises, so the current has the wrong sign.",
        "Reverse the sensor or its scaling. Do not rely on this pack's SOC until then.",
    ),
    "profile_mismatch": Kind(
        "warning",
        "Profile does not fit",
        "The pack does not behave like its profile ({verdict}).",
        "Check its profile, capacity and series count, or train a profile for it.",
    ),
    "hotter_than_rack": Kind(
        "warning",
        "Hotter than its rack",
        "It is {value:.1f} °C above its rack's median, against a limit of {limit:.1f} °C.",
        "Check its cooling path and its connections.",
    ),
    "pack_imbalance": Kind(
        "warning",
        "Out of step with its rack",
        "Its SOC is at least {value:.1%} from its rack's median, against a limit of {limit:.1%}.",
        "Rebalance the rack, and check this pack for self-discharge.",
    ),
    "pack_silent": Kind(
        "warning",
        "Pack silent",
        "Nothing has come from it since {since}.",
        "Check its BMS and its link to the gateway.",
    ),
    "rack_silent": Kind(
        "critical",
        "Rack silent",
        "Nothing has come from {value:.0f} of its {limit:.0f} packs since {since}.",
        "Check the rack's gateway, its power and its network.",
    ),
    "site_silent": Kind(
        "critical",
        "No data",
        "Nothing has come from any pack since {since}.",
        "Check the site's link, the broker and the workers.",
    ),
    "low_health": Kind(
        "warning",
        "Health low",
        "It holds at most {value:.1%} of its rated capacity, against a limit of {limit:.1%}.",
        "Confirm with a capacity test, and plan its replacement or a warranty claim.",
    ),
    "fast_fade": Kind(
        "warning",
        "Fading fast",
        "It loses at least {value:.1%} of rated capacity in 100 cycles, against a limit of {limit:.1%}.",
        "Compare its temperature and duty with its rack's, and lighten the duty.",
    ),
    "short_life": Kind(
        "notice",
        "Short remaining life",
        "It should reach its end of life in about {value:.0f} days, against a limit of {limit:.0f}.",
        "Order a replacement.",
    ),
}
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
