import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cell_agent.samples import Samples
from gateway.wire.samples import encode_samples, parse_cell_samples, parse_samples
from tests.service import simulated

GOOD = {"time": 1741000000.0, "current_a": -12.5, "voltages_v": [3.91, None], "temperatures_c": [24]}


def parse(content, arrived_s=5.0):
    return parse_samples(
        content if isinstance(content, bytes) else json.dumps(content).encode(), arrived_s, 8
    )


def test_the_documented_sample():
    (samples,), refusals = parse(GOOD | {"vendor": {"anything": 1}})
    assert not refusals
    assert (samples.time_s, samples.current_a) == (1741000000.0, -12.5)
    np.testing.assert_array_equal(samples.voltage_v, [[3.91, np.nan]])
    assert samples.temperature_c.tolist() == [[24.0, 24.0]]


@pytest.mark.parametrize(
    ("time", "time_s"),
    [
        ("2025-03-03T11:06:40Z", 1741e6),
        ("2025-03-03T12:06:40+01:00", 1741e6),
        ("2025-03-03 11:06:40", 1741e6),
        (0, 0),
        (None, 5),
    ],
)
def test_times(time, time_s):
    assert parse(GOOD | {"time": time})[0][0].time_s == time_s


@pytest.mark.parametrize(
    ("content", "reason", "words"),
    [
        (b"\xff\x00", "not_json", "not JSON"),
        (b"[" * 100_000, "not_json", "recursion limit"),
        (17, "invalid", "must be a JSON object, got 17"),
        ({"voltages_v": [3.9]}, "invalid", "current_a is missing"),
        (GOOD | {"voltages_v": [3.9, "3.9"]}, "invalid", "entry 2 of voltages_v must be a number or null"),
        (GOOD | {"voltages_v": 3.9}, "invalid", "voltages_v must be a list"),
        (GOOD | {"voltages_v": []}, "invalid", "empty"),
        (GOOD | {"current_a": True}, "invalid", "current_a must be a number"),
        (GOOD | {"balancing": [True]}, "invalid", "one entry for each voltage"),
        (GOOD | {"voltages_v": [3.9] * 9}, "too_many_cells", "--max-cells is 8"),
        (GOOD | {"time": 1741000000000}, "bad_time", "milliseconds?"),
        (GOOD | {"time": "yesterday"}, "bad_time", "'yesterday'"),
        (GOOD | {"time": float("nan")}, "bad_time", "nan"),
        (GOOD | {"version": 2}, "version", "this release reads 1"),
        ([{}] * 10_001, "too_large", "limit is 10,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause(content, reason, words):
    blocks, (refusal,) = parse(content)
    assert (blocks, refusal.reason) == ([], reason)
    assert words in refusal.detail


def test_a_bad_sample_in_an_array_costs_only_itself():
    (samples,), (refusal,) = parse([GOOD, GOOD | {"time": None}, GOOD | {"time": 7}])
    assert samples.time_s.tolist() == [GOOD["time"], 7]
    assert refusal.detail.startswith("sample 2: time is missing")


def test_every_signal_survives_encoding_to_the_last_bit():
    samples, random = simulated(5), np.random.default_rng(0)
    cells, rows = random.random((2, 5, 6)), random.random((2, 5))
    cells[0, 1, 2] = rows[1, 3] = samples.voltage_v[4, 0] = np.nan
    samples = replace(
        samples, reading_current_a=cells[0], balancing=cells[1], pack_voltage_v=rows[0], bms_soc=rows[1]
    )
    (parsed,), _ = parse(encode_samples(samples))
    for name in Samples.__slots__:
        np.testing.assert_array_equal(getattr(parsed, name), getattr(samples, name), strict=True)


def test_a_cell_sample():
    (sample,), _ = parse_cell_samples(b'{"current_a": 1, "voltage_v": 3.3}', 9.0)
    np.testing.assert_array_equal(sample, [9.0, 1.0, 3.3, np.nan])


SCALARS = st.none() | st.booleans() | st.floats() | st.integers() | st.just(10**400) | st.text(max_size=5)
KEYS = st.sampled_from([*GOOD, "version", "voltage_v", "balancing", "bms_soc", "reading_currents_a"])
CHANGES = st.dictionaries(KEYS, SCALARS | st.lists(SCALARS, max_size=3), max_size=2)


@given(st.binary() | st.lists(CHANGES.map(lambda changes: GOOD | {"voltage_v": 3} | changes), max_size=4))
def test_every_sample_is_either_used_or_refused(content):
    payload = content if isinstance(content, bytes) else json.dumps(content).encode()
    blocks, refusals = parse(payload)
    cells, cell_refusals = parse_cell_samples(payload, 5.0)
    assert all(block.voltage_v.shape == block.temperature_c.shape for block in blocks)
    if isinstance(content, list):
        assert sum(map(len, blocks)) + len(refusals) == len(cells) + len(cell_refusals) == len(content)
