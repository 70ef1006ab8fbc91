"""An unclear log is refused with its cause, and what a reader passes over is counted."""

import gzip

import numpy as np
import pytest

from gateway.errors import InputError

GOOD = "time_s,current_a,cell_1_v,cell_2_v\n" + "".join(f"{k},-2.5,3.9{k},3.8{k}\n" for k in range(10))
UNCLEAR_DATES = "time,current_a,voltage_v\n03/04/2025 10:00:00,1,3.9\n04/04/2025 10:00:01,1,3.9\n"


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
        ("time,current,Battery voltage\n0,1,52.1\n1,1,52.2\n", {}, "no cell voltages, only Battery voltage"),
        (
            "time,current,Max cell V,Min cell V,Average cell V 58kWh,Average cell V "
            "72kWh\n0,1,3.9,3.8,4.8,3.85\n",
            {},
            "only the highest and the lowest cell",
        ),
        ("time,current,Voltage\n0,1,0\n1,1,0\n", {}, "Voltage (all 0)"),
        ("time,current,note\n0,1,boot\n1,1,\n", {}, "note (text)"),
        (
            "time_s,current_a,cell_1_v,cell_2_v\n0,1,0,\n1,1,0,\n",
            {},
            "not one reading that a cell could give",
        ),
        (b"7z\xbc\xaf\x27\x1c", {}, "a 7z archive. Unpack it"),
        (b"NEWARE20240101" + bytes(range(200)), {}, "a binary Neware file"),
        (bytes(range(256)) * 8, {}, "a binary file of an unknown kind"),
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
