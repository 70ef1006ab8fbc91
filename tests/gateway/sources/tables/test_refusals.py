"""An unclear log is refused with its cause, and what a reader passes over is counted."""

import gzip
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gateway.errors import InputError

GOOD = "time_s,current_a,cell_1_v,cell_2_v\n" + "".join(f"{k},-2.5,3.9{k},3.8{k}\n" for k in range(10))
UNCLEAR_DATES = "time,current_a,voltage_v\n03/04/2025 10:00:00,1,3.9\n03/04/2025 10:00:01,1,3.9\n"


@pytest.mark.parametrize(
    ("content", "told", "message"),
    [
        ("", {}, "is empty"),
        ("time_s,current_a,voltage_v\n", {}, "no rows of numbers"),
        (UNCLEAR_DATES, {}, "--date-order dmy"),
        ("time,Current 1,Current 2,voltage\n0,1,2,3.9\n1,1,2,3.9\n", {}, "--column 'current=Current 1'"),
        ("time,current,voltage\n0,12500,3.9\n1,12400,3.9\n", {}, "--unit current=mA"),
        ("time,voltage_v\n0,3.9\n1,3.9\n", {}, "--column current=NAME"),
        ("index,current_a,voltage_v\n0,1,3.9\n1,1,3.9\n", {}, "--column time=NAME"),
        ("time_s,current_a,voltage_v,voltage_v\n0,1,3.9,3.8\n", {}, "more than one column named voltage_v"),
        (GOOD, {"column": {"current": "curent_a"}}, "did you mean current_a"),
        ("(1.5) can0 6F2#0011223344556677\n", {}, "--dbc"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", {}, "Save it as .xlsx"),
        (gzip.compress(GOOD.encode())[:-20], {}, "damaged or cut short"),
        (gzip.compress(GOOD.encode() * 1000), {"max_log_gb": 1e-5}, "--max-log-gb"),
        (gzip.compress(b"1," * 2_000_000), {}, "line 1 is longer than"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_names_the_file_and_the_cause(read, content, told, message):
    with pytest.raises(InputError, match=r"log0\.csv") as refusal:
        read(content, **told)

    assert message in str(refusal.value)


def test_the_flag_settles_unclear_dates(read):
    day_first, month_first = (read(UNCLEAR_DATES, date_order=order)[1].time_s[0] for order in ("dmy", "mdy"))

    assert day_first - month_first == 30 * 86400


def test_files_of_unlike_packs_are_not_joined(read):
    with pytest.raises(InputError, match=r"log1\.csv: has 1 cells, but .* has 2"):
        read(GOOD, "time_s,current_a,voltage_v\n20,1,3.9\n21,1,3.9\n")


def test_counts_and_places_what_it_cannot_use(read):
    log, samples = read(GOOD + "10,-2.5,oops,3.8\nsoon,-2.5,3.9,3.8\n12,-2.5,3.9,n/a\n13,-2.")

    assert samples.time_s.tolist() == [*range(11), 12]
    np.testing.assert_array_equal(samples.voltage_v[-2:], [[np.nan, 3.8], [3.9, np.nan]])
    assert (log.skipped.total, log.rejected.total) == (2, 1)
    losses = "\n".join(log.losses())
    assert "line 12, cell_1_v = 'oops'" in losses
    assert "line 13, 'soon'" in losses


STARTS = [b"", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b'{"time": 1, ', b"\xff\xfe", GOOD.encode()]
FIELDS = [
    "time",
    "cell",
    "signal",
    "value",
    "current",
    "voltage",
    "v1",
    "v2",
    "1",
    "2",
    "3.9",
    "-1e308",
    "nan",
]
FIELDS += ["", '"', "2025-03-14", "10:00:00", "9999-12-31T23:59:59", "T_1", "1,5", "mV"]
TABLES = st.lists(st.lists(st.sampled_from(FIELDS), min_size=3, max_size=5).map(",".join), max_size=6)
FILES = st.builds(bytes.__add__, st.sampled_from(STARTS), st.binary(max_size=200)) | st.builds(
    lambda header, rows: "\n".join([header, *rows]).encode(),
    st.sampled_from(["", "time,current,v1,v2", "time,cell,voltage,current", "time,signal,value"]),
    TABLES,
)


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(FILES)
def test_any_bytes_give_samples_or_a_refusal(read, content):
    with suppress(InputError):
        log, samples = read(content)

        assert samples.voltage_v.shape == samples.temperature_c.shape == (len(samples), log.cells)
        assert np.isfinite(samples.time_s).all()
