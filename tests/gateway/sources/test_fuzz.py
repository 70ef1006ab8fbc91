"""Damaged and made-up input gives samples or a refusal, never another exception or a NumPy warning."""

import gzip
import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.errors import InputError
from gateway.signals.times import DateReader, duration_s, is_date, survey_dates
from tests.readers import CASES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MANY = settings(max_examples=300, suppress_health_check=list(HealthCheck))
STARTS = [
    b"",
    b"\x1f\x8b",
    b"PK\x03\x04",
    b"PAR1",
    b'{"time": 1, ',
    b"\xff\xfe",
    b"time_s,current_a,voltage_v\n",
]
FIELDS = ["time", "cell", "signal", "value", "current", "voltage", "v1", "v2", "1", "2", "3.9", "0", "-1e308"]
FIELDS += ["1e308", "nan", "", '"', "2025-03-14", "10:00:00", "9999-12-31T23:59:59", "T_1", "1,5", "mV", "Ah"]
FIELDS += ["03/04/25 1:00", "Fri May 17 10:00:00 CDT 2024", "\n", "\t", ",", "#"]
HEADERS = [
    "",
    "time,current,v1,v2",
    "time,cell,voltage,current",
    "time,signal,value",
    "Test time,date,Amps,Volts,Q (Ah)",
]
TABLES = st.lists(st.lists(st.sampled_from(FIELDS), min_size=3, max_size=5).map(",".join), max_size=8)
FILES = st.builds(bytes.__add__, st.sampled_from(STARTS), st.binary(max_size=200)) | st.builds(
    lambda header, rows: "\n".join([header, *rows]).encode(), st.sampled_from(HEADERS), TABLES
)
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1), st.integers(0, 30), st.sampled_from(FIELDS).map(str.encode) | st.binary(max_size=3)
    ),
    max_size=6,
)
SEEDS = sorted(
    path for path in CASES.iterdir() if path.suffix in (".csv", ".txt", ".mpt", ".gz", ".trc", ".crtd")
)


def check_reading(read, content, **told):
    with suppress(InputError):
        log, samples = read(content, **told)

        assert samples.voltage_v.shape == samples.temperature_c.shape == (len(samples), log.cells)
        assert np.isfinite(samples.time_s).all()
        assert np.isfinite(samples.voltage_v).any()


@MANY
@given(FILES)
def test_any_bytes(read, content):
    check_reading(read, content)


@MANY
@given(st.sampled_from(SEEDS), EDITS)
def test_any_damage_to_a_log(read, path, edits):
    content = bytearray((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes())[:2500])
    for share, length, new in edits:
        content[int(share * len(content)) : int(share * len(content)) + length] = new
    dbc = path.with_suffix(".dbc")

    check_reading(read, bytes(content), dbc=dbc if dbc.exists() else None)


PARTS = [
    "Fri",
    "May",
    "mai",
    "17",
    "0",
    "99",
    "2024",
    "0001",
    "99999999999",
    "10:00",
    "24:61:61",
    ":",
    "CDT",
    "GMT",
]
PARTS += [
    "+01:00",
    "-9999",
    "+99",
    "PM",
    "T",
    "Z",
    "/",
    "-",
    ".",
    ",",
    " ",
    " ",
    "(x)",
    "d",
    "٣",
    "²",
    "inf",
    "1e9",
]
TIMES = st.lists(st.sampled_from(PARTS), max_size=12).flatmap(
    lambda own: st.sampled_from(["".join(own), " ".join(own)])
)


@MANY
@given(st.lists(TIMES | st.text(max_size=30), max_size=4), st.sampled_from(["dmy", "mdy", "ymd"]))
def test_any_text_is_a_time_or_nan(texts, order):
    survey_dates(texts)
    for text in texts:
        assert not math.isinf(DateReader(order)(text))
        assert not math.isinf(duration_s(text))
        assert is_date(text) in (True, False)
