"""The templates are rendered by Jinja, as in Home Assistant, on the messages that the service publishes."""

import json
import math
import re

from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment

from gateway.sinks.home_assistant import discovery
from gateway.wire.results import encode, report_json
from tests.results import alert, report

JINJA = ImmutableSandboxedEnvironment(undefined=StrictUndefined)


def entities(pack="shed"):
    return {topic.split("/")[3]: json.loads(config) for topic, config in discovery(pack, "pi").items()}


def render(template, state):
    return JINJA.from_string(template).render(value_json=json.loads(encode(report_json("shed", state))))


def shown(state):
    return {name: render(entity["value_template"], state) for name, entity in entities().items()}


def test_a_healthy_pack_shows_its_figures_and_its_unknowns():
    states = shown(report(soc=0.57, soh=math.nan, current_a=-12.5, severity=0, open_alerts=0))
    expected = {"soc": "57.0", "soh": "None", "current_a": "-12.5", "open_alerts": "0"}
    assert states.items() >= (expected | {"problem": "OFF", "severity": "ok"}).items()
    assert states["alert"] == "No open alerts"
    assert [name for name, state in states.items() if state == "None"] == ["soh"]


def test_a_long_alert_is_cut_in_the_state_and_whole_in_the_attributes():
    message = 'Cell 3 is "weak" {{ 1 + 1 }}. ' * 20
    state = report(severity=2, worst_alert=alert(message=message))
    assert shown(state).items() >= {"problem": "ON", "severity": "warning", "alert": message[:255]}.items()
    template = entities()["alert"]["json_attributes_template"]
    assert json.loads(render(template, state)).items() >= {"cell": 3, "message": message}.items()
    assert json.loads(render(template, report())) == {}


def test_only_live_figures_go_unavailable_with_the_pack():
    needs = {name: [on["topic"] for on in entity["availability"]] for name, entity in entities().items()}
    assert needs["soc"] == ["packwatch/_service/pi/status", "packwatch/shed/status"]
    assert needs["soh"] == needs["problem"] == ["packwatch/_service/pi/status"]


def test_topics_are_well_formed_and_no_two_packs_share_an_id():
    for topic in discovery("Bus_7-a", "pi"):
        assert re.fullmatch(r"homeassistant/(binary_)?sensor/[\w-]+/\w+/config", topic)
    ids = [entity["unique_id"] for pack in ("a", "a_open", "a_usable") for entity in entities(pack).values()]
    assert len(set(ids)) == len(ids)
