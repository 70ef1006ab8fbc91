import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cell_agent.library import load_cell
from gateway.config.model import PackConfig
from gateway.errors import ConfigError
from gateway.pack.pipeline import PackPipeline
from gateway.sources.bridges.bridge import DEVICES, built_in
from gateway.sources.open import open_source
from gateway.wire.message import Message
from pack_manager.simulation import PackSimulator
from tests.bridges import CELLS_V, ROUNDS, esphome, payload, round_of

SHED, VENUS = "batmon-ha:shed", "victron-venus:N/0123456789ab/battery/1"


def source_of(bridge, **settings):
    return open_source(PackConfig(bridge=bridge, **settings))


def send(source, time_s, messages, retained=False):
    for topic, content in messages:
        content = content if isinstance(content, bytes) else payload(content)
        source.receive(Message(topic, content, time_s, retained, False, None))


def test_every_built_in_bridge_has_a_round_here():
    assert sorted({bridge.partition(":")[0] for bridge in ROUNDS}) == built_in()


@pytest.mark.parametrize("bridge", ROUNDS)
def test_a_round_becomes_one_sample(bridge):
    source = source_of(bridge)
    send(source, 100, round_of(bridge))
    samples = source.take(120)
    assert samples.voltage_v.round(6).tolist() == [CELLS_V]
    assert samples.temperature_c.tolist() == [[21] * 4]
    assert samples.reading_current_a.tolist() == [[-4.2] * 4]
    assert (samples.time_s[0], samples.current_a[0], samples.bms_soc[0]) == (100, -4.2, 0.61)
    assert (source.rejected.counts, source.take(400), source.problem) == ({}, None, None)


@pytest.mark.parametrize("bridge", ROUNDS)
def test_retained_values_are_never_readings(bridge):
    source = source_of(bridge)
    send(source, 100, round_of(bridge), retained=True)
    assert source.take(math.inf) is None
    assert "No cell voltage has come" in source.problem


def test_rows_wait_until_the_cells_are_counted_and_none_is_lost():
    source = source_of("diybms")
    for time_s, modules in [(0, range(8, 16)), (5, range(8)), (10, range(8, 16))]:
        send(source, time_s, [(f"emon/diybms/0/{n}", {"voltage": 3 + n / 100}) for n in modules])
        assert source.take(time_s + 2) is None
    samples = source.take(17)
    assert np.isfinite(samples.voltage_v).sum(axis=1).tolist() == [8, 8, 8]
    assert np.nanmax(samples.voltage_v, axis=0) == pytest.approx(3 + np.arange(16) / 100)


def test_a_layout_spares_the_wait_and_bounds_the_cells():
    source = source_of(SHED, layout="3s")
    send(source, 0, round_of(SHED))
    assert source.take(2).voltage_v.tolist() == [CELLS_V[:3]]
    assert source.rejected.counts == {"the pack has no such cell": 1}


def test_a_known_cells_wild_value_is_passed_on_and_its_silence_is_not_filled():
    source = source_of(SHED)
    send(source, 0, round_of(SHED))
    send(source, 20, [(f"shed/cell_voltages/{n}", v) for n, v in [(1, "nan"), (2, "3,3"), (4, 0)]])
    np.testing.assert_array_equal(source.take(30).voltage_v[1], [np.nan, np.nan, np.nan, 0])
    assert source.rejected.counts == {"not what the bridge sends": 1, "the device has no reading": 1}


def test_one_glitch_in_an_unused_slot_makes_no_cell_but_steady_values_do():
    source, widths = source_of(SHED), []
    send(source, 0, round_of(SHED))
    source.take(20)
    for step, volts in enumerate([3.3, 0, 3.3, 3.3, 3.3], 3):
        send(source, 10 * step, [*round_of(SHED), ("shed/cell_voltages/5", volts)])
        widths.append(source.take(10 * step + 5).cells)
    assert widths == [4, 4, 4, 4, 5]


def emulator_messages(row, current_a, voltage_v):
    yield "BE/info", {"battery_current": current_a}
    if row % 12 == 0:
        yield "BE/spec_data", {"cell_voltages": voltage_v}


def diybms_messages(row, current_a, voltage_v):
    yield "emon/diybms/modbus_A90", {"valid": 1, "current": current_a}
    yield from (
        (f"emon/diybms/0/{n}", {"voltage": voltage_v[n]}) for n in range(row % 2 * 8, row % 2 * 8 + 8)
    )


def parked_ovms_messages(row, current_a, voltage_v):
    if row % 240 == 0:
        yield "car/metric/v/b/current", 0
    if row % 12 == 0:
        yield "car/metric/v/b/c/voltage", ",".join(map(str, voltage_v))


@pytest.mark.parametrize(
    ("bridge", "messages", "duty"),
    [
        ("battery-emulator:BE", emulator_messages, "cycling"),
        ("diybms", diybms_messages, "cycling"),
        ("ovms:car", parked_ovms_messages, "parked"),
    ],
)
def test_a_healthy_pack_at_a_bridges_pace_is_tracked_without_alerts(bridge, messages, duty):
    pack = PackSimulator(load_cell("nmc"), 16, step_s=5, duty=duty)
    truth, source = pack.run(2000), source_of(bridge)
    for row, time_s in enumerate(truth.time_s.tolist()):
        send(source, time_s, messages(row, truth.current_a[row], truth.voltage_v[row].tolist()))
    results = PackPipeline(PackConfig(), 16, 600).process(source.take(math.inf))
    assert results.alerts == []
    np.testing.assert_allclose(results.soc[-1], pack.soc, atol=0.02)


@pytest.mark.parametrize("sister", ["esphome-jbd-bms:jbd-bms-ble", "esphome-pace-bms:pace-bms"])
def test_a_sister_node_that_is_named_as_jk_keeps_its_probes(sister):
    source = source_of("esphome-jk-bms:" + sister.partition(":")[2])
    send(source, 0, round_of(sister))
    assert source.take(20).temperature_c.tolist() == [[21] * 4]


def test_two_bmss_on_one_node_are_refused_until_one_is_named():
    node = esphome("bms0_") | esphome("bms1_", cells=[(n, 3.9) for n in range(1, 5)], current_a=7)
    both, second = source_of("esphome-jk-bms"), source_of("esphome-jk-bms", bridge_device="bms1_")
    for source in (both, second):
        send(source, 0, [(f"jk-bms/{topic}", value) for topic, value in node.items()])
    assert both.take(20) is None
    assert "bridge_device set to one of 'bms0_', 'bms1_'" in both.problem
    samples = second.take(20)
    assert (samples.voltage_v.tolist(), samples.current_a.tolist()) == ([[3.9] * 4], [7])


def test_a_renamed_sensor_takes_over_once_the_old_name_is_silent():
    source = source_of("esphome-jbd-bms:node")
    for time_s, device in [(0, "old_"), (10, "new_"), (400, "new_")]:
        send(source, time_s, [(f"node/{topic}", value) for topic, value in esphome(device).items()])
        samples = source.take(time_s + 15)
    assert (samples.time_s.tolist(), source.problem) == ([400], None)


def test_two_topics_for_one_slot_are_refused():
    source = source_of("diybms")
    send(source, 0, [*round_of("diybms:emon/diybms"), ("emon/diybms/modbus_A91", {"current": 9})])
    assert source.take(20) is None
    assert "Both modbus_A90#current and modbus_A91#current" in source.problem


def test_the_configs_sign_outranks_that_of_dalys_field():
    source = source_of("mpp-solar:bank3", current_positive="charge")
    send(source, 0, round_of("mpp-solar:bank3"))
    assert source.take(20).current_a.tolist() == [4.2]


def test_a_shunts_current_replaces_the_bridges_own():
    source = source_of(SHED, current_bridge=VENUS, current_positive="discharge")
    send(source, 0, [("N/0123456789ab/battery/1/Dc/0/Current", {"value": 7}), *round_of(SHED)])
    samples = source.take(20)
    assert (samples.current_a.tolist(), samples.voltage_v.tolist()) == ([-7], [CELLS_V])
    assert "shed/soc/current" not in source.topics


def test_diybms_current_counts_only_when_valid_and_present():
    source = source_of("diybms")
    send(source, 0, round_of("diybms:emon/diybms"))
    send(source, 5, [("emon/diybms/modbus_A90", own) for own in ({"valid": 1}, {"valid": 0, "current": 9})])
    assert source.take(20).current_a.tolist() == [-4.2]


def test_venus_is_kept_alive_and_now_and_then_asked_for_everything():
    source = source_of(VENUS)
    assert ("R/0123456789ab/keepalive", b"") in source.requests(0)
    assert source.requests(4) == [("R/0123456789ab/keepalive", b"")]
    send(source, 4, round_of(VENUS))
    asked = [(time_s, content) for time_s in range(5, 600) for _, content in source.requests(time_s)]
    assert np.diff([time_s for time_s, _ in asked]).max() <= 30
    assert set(np.diff([time_s for time_s, content in asked if not content])) == {55}


def test_a_users_file_for_modules_in_millivolts(tmp_path):
    (tmp_path / "my.toml").write_text(
        'unit.voltage = "mV"\n[column]\ncurrent = "all#amps"\nvoltage = "all#modules.{m}.cells.{n}"\n',
        "utf-16",
    )
    source = source_of(f"{tmp_path / 'my.toml'}:a:b/c")
    send(
        source,
        0,
        [("a:b/c/all", {"modules": [{"cells": [3301, 3302]}, {"cells": [3303, 3304]}], "amps": "2"})],
    )
    samples = source.take(20)
    assert (samples.voltage_v[0], samples.current_a[0]) == (pytest.approx(CELLS_V), 2)


def test_the_config_outranks_the_bridge_file():
    second = {"current": "info_2#battery_current", "voltage": "spec_data_2#cell_voltages.{n}"}
    source = source_of("battery-emulator:BE", column=second, scale={"current": 0.5})
    send(source, 0, [("BE/info_2", {"battery_current": 8}), ("BE/spec_data_2", {"cell_voltages": CELLS_V})])
    assert source.take(2).current_a.tolist() == [4]


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        ([("shed/cell_voltages/1", 3301)], "--unit voltage=mV"),
        ([("shed/cell_voltages/1", 3.3)], "shed/soc/current"),
        (
            [("shed/cell_voltages/1", "3.281 V")],
            "not as a number that can be read: shed/cell_voltages/1: '3.281 V'",
        ),
        ([("barn/cell_voltages/1", 3.3)], "ACL"),
    ],
)
def test_what_is_missing_is_said_after_a_while(messages, cause):
    source = source_of(SHED)
    send(source, 0, messages)
    source.take(0)
    assert source.problem is None
    source.take(200)
    assert cause in source.problem


@pytest.mark.parametrize(
    ("bridge", "cause"),
    [
        ("batmon:shed", "did you mean batmon-ha"),
        ("ovms", "ovms:PREFIX"),
        ("ovms:ovms/+/#", "wildcard"),
        ("victron-venus:N", "too short"),
        ("missing.toml:x", "missing.toml: cannot be read"),
    ],
)
def test_a_wrong_choice_is_named(bridge, cause):
    with pytest.raises(ConfigError, match=cause):
        source_of(bridge)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("on_change", "onchange", "did you mean on_change"),
        ("voltage = ", "voltge = ", "did you mean voltage"),
        ("{n}", "+", r"with \* in place of \+"),
        ('current = "soc/current"', "", "no column.current"),
        ("bridge_version = 1", "bridge_version = 2", "bridge_version must be 1"),
        ("[column]", "[column", "not valid TOML"),
    ],
)
def test_a_mistake_in_a_copied_file_is_named(old, new, cause, tmp_path):
    (tmp_path / "my.toml").write_text((DEVICES / "batmon-ha.toml").read_text().replace(old, new))
    with pytest.raises(ConfigError, match=cause):
        source_of(f"{tmp_path / 'my.toml'}:x")


KEYS = st.sampled_from(["value", "voltage", "current", "cell_voltages", "valid", "voltage_cell999999999", ""])
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)
PAYLOADS = (
    st.binary(max_size=30) | JSON.map(json.dumps) | st.sampled_from(["[" * 50_000, "9" * 9000, "3," * 5000])
)


@pytest.mark.parametrize("bridge", ROUNDS)
def test_any_payload_leaves_the_next_round_readable(bridge):
    topics = [topic for topic, _ in round_of(bridge)]

    @given(st.lists(st.tuples(st.sampled_from(topics), PAYLOADS), max_size=4))
    def check(messages):
        source = source_of(bridge, layout="4s")
        send(source, 0, messages)
        send(source, 30, round_of(bridge))
        assert source.take(60).voltage_v[-1].round(6).tolist() == CELLS_V

    check()
