"""Home Assistant's MQTT discovery: a device per pack, whose entities read the pack's `state` topic."""

from importlib.metadata import version
from typing import Any, NamedTuple, get_args

from gateway.wire import topics
from gateway.wire.results import encode
from pack_manager.report import VerdictName

PREFIX = "homeassistant"
LONGEST_STATE = 255
"""Home Assistant refuses a longer text as a state."""


class Figure(NamedTuple):
    title: str
    unit: str
    decimals: int
    device_class: str | None = None


LIVE_FIGURES = {
    "soc": Figure("State of charge", "%", 0, "battery"),
    "usable_energy_wh": Figure("Usable energy", "Wh", 0, "energy_storage"),
    "voltage_v": Figure("Voltage", "V", 2, "voltage"),
    "current_a": Figure("Current", "A", 1, "current"),
    "temperature_max_c": Figure("Warmest cell", "°C", 1, "temperature"),
    "temperature_min_c": Figure("Coldest cell", "°C", 1, "temperature"),
    "voltage_spread_v": Figure("Cell voltage spread", "V", 3, "voltage"),
    "charge_power_w": Figure("Charge power limit", "W", 0, "power"),
    "discharge_power_w": Figure("Discharge power limit", "W", 0, "power"),
}
"""Unavailable while the pack is offline."""
LASTING_FIGURES = {
    "soh": Figure("Health", "%", 0),
    "usable_capacity_ah": Figure("Usable capacity", "Ah", 1),
    "soc_spread": Figure("Imbalance", "%", 1),
    "balancing_gain_ah": Figure("Balancing would gain", "Ah", 1),
}
"""Still true of a pack that is parked or switched off, as its alerts are."""
SEVERITIES = ["ok", "info", "warning", "critical"]
ALERT_ENTITIES: dict[tuple[str, str], dict[str, Any]] = {
    ("sensor", "verdict"): {
        "name": "Verdict",
        "device_class": "enum",
        "options": list(get_args(VerdictName)),
        "value_template": "{{ value_json.verdict | default(None) }}",
        "json_attributes_template": "{{ {'reason': value_json.verdict_reason | default(''), "
        "'suspects': value_json.suspects | default([])} | tojson }}",
    },
    ("binary_sensor", "problem"): {
        "name": "Problem",
        "device_class": "problem",
        "value_template": "{{ 'ON' if value_json.state.severity >= 2 else 'OFF' }}",
    },
    ("sensor", "severity"): {
        "name": "Severity",
        "device_class": "enum",
        "options": SEVERITIES,
        "value_template": f"{{{{ {SEVERITIES}[value_json.state.severity] }}}}",
    },
    ("sensor", "open_alerts"): {
        "name": "Open alerts",
        "state_class": "measurement",
        "value_template": "{{ value_json.state.open_alerts }}",
    },
    ("sensor", "alert"): {
        "name": "Alert",
        "value_template": f"{{{{ value_json.worst_alert.message[:{LONGEST_STATE}] "
        "if value_json.worst_alert else 'No open alerts' }}",
        "json_attributes_template": "{{ (value_json.worst_alert or {}) | tojson }}",
    },
}


def discovery(pack: str, client_id: str) -> dict[str, bytes]:
    """The messages to publish retained, by topic. `client_id` is that of the service that watches `pack`."""
    device = f"packwatch_{pack}"
    state = topics.of(pack, topics.STATE)
    service_is_up = {"topic": topics.service_status(client_id)}
    pack_is_online = {"topic": topics.of(pack, topics.STATUS)}
    shared = {
        "state_topic": state,
        "availability_mode": "all",
        "device": {"identifiers": [device], "name": f"Pack {pack}", "manufacturer": "packwatch"},
        "origin": {"name": "packwatch", "sw_version": version("packwatch")},
    }
    figures = LIVE_FIGURES | LASTING_FIGURES
    entities = ALERT_ENTITIES | {("sensor", name): _sensor(name, figure) for name, figure in figures.items()}
    messages = {}
    for (platform, name), own in entities.items():
        config = own | shared | {"unique_id": f"{device}.{name}"}
        config["availability"] = [service_is_up, pack_is_online] if name in LIVE_FIGURES else [service_is_up]
        if "json_attributes_template" in own:
            config["json_attributes_topic"] = state
        messages[f"{PREFIX}/{platform}/{device}/{name}/config"] = encode(config)
    return messages


def _sensor(name: str, figure: Figure) -> dict[str, Any]:
    value = f"value_json.state.{name}"
    shown = f"({value} * 100) | round(3)" if figure.unit == "%" else value
    return {
        "name": figure.title,
        "unit_of_measurement": figure.unit,
        "suggested_display_precision": figure.decimals,
        "device_class": figure.device_class,
        "state_class": "measurement",
        # Home Assistant shows `None` as unknown.
        "value_template": f"{{{{ {shown} if {value} is number else None }}}}",
    }
