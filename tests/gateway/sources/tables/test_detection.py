"""A name is a hypothesis, and the values confirm or overrule it."""

import gzip
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pytest

from gateway.errors import InputError
from gateway.signals.names import parse_name
from tests.readers import CASES, START_S, drive, table

TIME_S, CURRENT_A, CELLS_V = drive()
CELLS = "V1,V2,V3,V4"
ELAPSED_S = 60.0 * np.arange(60)
CELL_V = np.linspace(3.5, 4.0, 60).round(4)
COUNTED_AH = (0.5 * ELAPSED_S / 3600).round(6)


def dates(time_s, spelling="%Y-%m-%d %H:%M:%S"):
    return [datetime.fromtimestamp(own, UTC).strftime(spelling) for own in time_s]


@pytest.mark.parametrize(
    ("name", "quantity", "unit"),
    [
        ("Cycle C", None, None),
        ("Capacitance charge/µF", "other", "other"),
        ("mAmps", "current", "mA"),
        ("mAmp-hr", "charge", "mAh"),
        ("Cell3MilliVolt", "voltage", "mV"),
        ("SystemVoltage", "voltage", None),
        ("M01C01", None, None),
        ("Unknown_11A", None, None),
        ("Cumulative Charge Current(Ah)", None, "Ah"),
        ("Pack T1 C", "temperature", "C"),
        ("tab_c", "temperature", "C"),
        ("HV_A", "current", "A"),
    ],
)
def test_units_are_words(name, quantity, unit):
    parsed = parse_name(name)

    assert (parsed.quantity, parsed.unit and parsed.unit.symbol) == (quantity, unit)


@pytest.mark.parametrize(
    ("name", "per_s"), [("Test time", 1 / 60), ("Test time", 1000), ("Test time (s)", 1 / 3600)]
)
def test_the_dates_give_an_elapsed_time_its_unit(read, name, per_s):
    log, samples = read(
        table(f"{name},Date,Current (A),Voltage", per_s * ELAPSED_S, dates(START_S + ELAPSED_S), 1, CELL_V)
    )

    np.testing.assert_allclose(samples.time_s - START_S, ELAPSED_S, atol=1e-5)
    assert bool(log.warnings) == ("(s)" in name)


def test_a_finer_counter_gives_the_steps_and_the_dates_each_restart(read):
    time_s = START_S + np.arange(60) / 4 + 500 * (np.arange(60) >= 40)
    uptime_ms = 250 * (np.arange(60) % 40)

    _, samples = read(
        table(f"date,uptime (ms),current,{CELLS}", dates(time_s), uptime_ms, CURRENT_A, CELLS_V)
    )

    np.testing.assert_array_equal(samples.time_s, time_s)


def test_rows_that_share_a_minute_are_spread_over_it_across_batches(read):
    _, current_a, cells_v = drive(12_000)
    time_s = START_S + 5 * np.arange(12_000)

    _, samples = read(table(f"time,current,{CELLS}", dates(time_s, "%Y-%m-%d %H:%M"), current_a, cells_v))

    np.testing.assert_array_equal(samples.time_s, time_s)


def test_midnight_shows_the_order_of_day_and_month(read):
    time_s = datetime(2024, 4, 3, 23, 59, tzinfo=UTC).timestamp() + 2 * np.arange(60)

    for spelling in ("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S"):
        _, samples = read(table(f"time,current,{CELLS}", dates(time_s, spelling), CURRENT_A, CELLS_V))
        np.testing.assert_array_equal(samples.time_s, time_s)


def test_one_file_shows_the_order_of_day_and_month_for_the_others(read):
    days = TIME_S, TIME_S - 14 * 86400
    files = (
        table(f"time,current,{CELLS}", dates(day, "%d/%m/%Y %H:%M:%S"), CURRENT_A, CELLS_V) for day in days
    )

    np.testing.assert_array_equal(read(*files)[1].time_s, np.concatenate(days[::-1]))


def test_a_zones_name_means_the_zone_that_was_given_if_it_has_that_name(read):
    text = table(f"time,current,{CELLS}", dates(TIME_S, "%a %b %d %H:%M:%S CST %Y"), CURRENT_A, CELLS_V)

    assert read(text)[1].time_s[0] == START_S + 6 * 3600
    assert read(text, timezone="Asia/Shanghai")[1].time_s[0] == START_S - 8 * 3600


@pytest.mark.parametrize(
    ("header", "time", "current"),
    [
        ("Time (s),Current", ELAPSED_S, 500),
        ("Time,Current (A)", ELAPSED_S / 60, 0.5),
        ("Time,Current", ELAPSED_S / 3600, 0.5),
    ],
)
def test_an_ah_counter_settles_a_unit_that_is_not_stated(read, header, time, current):
    log, samples = read(table(f"{header},Voltage,Capacity (Ah)", time, current, CELL_V, COUNTED_AH))

    np.testing.assert_allclose(samples.time_s, ELAPSED_S)
    assert (set(samples.current_a), log.contradictions) == ({0.5}, [])


def test_an_ah_counter_contradicts_stated_units(read):
    text = table("Time (s),Current (A),Voltage,Capacity (Ah)", ELAPSED_S, 500, CELL_V, COUNTED_AH)

    assert "Capacity (Ah) moves 0.001 times as fast" in read(text)[0].contradictions[0]
    assert read(text, unit={"current": "mA"})[0].contradictions == []


def test_of_several_currents_the_cells_answer_to_one(read):
    header = f"time,Current,Current sensor 2,Current B,{CELLS}"

    _, samples = read(table(header, TIME_S, 0, 3 + np.arange(60) % 7 / 10, CURRENT_A, CELLS_V))

    np.testing.assert_array_equal(samples.current_a, CURRENT_A)


def test_the_pack_voltage_chooses_among_families_and_joins_lettered_modules(read):
    cells_v = drive(cells=6)[2]
    header = "time,current,Pack voltage,A1,A2,A3,B1,B2,B3"

    joined = read(table(header, TIME_S, CURRENT_A, cells_v.sum(axis=1), cells_v))[1]
    chosen = read(
        table(header, TIME_S, CURRENT_A, cells_v[:, 3:].sum(axis=1), 0.6 * cells_v[:, :3], cells_v[:, 3:])
    )[1]

    np.testing.assert_array_equal(joined.voltage_v, cells_v)
    np.testing.assert_array_equal(chosen.voltage_v, cells_v[:, 3:])


def test_numbered_counts_are_no_cells(read):
    with pytest.raises(InputError, match="no cell voltages"):
        read(table("time,current,K1,K2,K3", TIME_S, CURRENT_A, 3, 3, 3))


def test_millivolts_under_the_label_volts(read):
    log, samples = read(table("time_s,Amps,Volts", ELAPSED_S, 1, 1000 * CELL_V))

    np.testing.assert_allclose(samples.voltage_v[:, 0], CELL_V)
    assert "read as mV" in log.warnings[0]


def test_an_impossible_temperature_gives_way_to_a_possible_one(read):
    _, samples = read(table("time_s,Amps,Volts,Temperature,Chamber temp", ELAPSED_S, 1, CELL_V, 4e8, 23))

    assert set(samples.temperature_c.ravel()) == {23}


def test_a_packs_direction_may_stand_in_words(read):
    current_a = CURRENT_A + 30
    state = np.where(current_a < 0, "Discharging", "Charging")

    _, samples = read(table(f"time,current,state,{CELLS}", TIME_S, abs(current_a), state, CELLS_V))

    np.testing.assert_array_equal(samples.current_a, current_a)


def test_a_workbooks_statistics_do_not_stand_in_for_samples_that_cannot_be_read(read, tmp_path):
    book = openpyxl.load_workbook(CASES / "arbin_statistics.xlsx")
    book.worksheets[0].delete_cols(8)
    book.save(tmp_path / "a.xlsx")

    with pytest.raises(InputError, match="Channel_1-001: found no cell voltages"):
        read(tmp_path / "a.xlsx")


def test_a_nested_table_may_be_quoted_and_have_a_title(read):
    lines = gzip.decompress((CASES / "neware_nested.csv.gz").read_bytes()).decode().splitlines()
    quoted = ['"' + line.replace(",", '", "') + '"' for line in lines]

    assert len(read("\n".join(["Channel 3", *quoted]))[1]) == 306


def test_without_a_header_a_date_outranks_a_count_of_the_rows(read):
    _, samples = read(table("", np.arange(60), TIME_S, CURRENT_A, CELLS_V), column={"current": "3"})

    np.testing.assert_array_equal(samples.time_s, TIME_S)


def test_a_folders_other_files_are_left_out_by_name_and_a_named_one_is_not(read, tmp_path):
    (folder := tmp_path / "logs").mkdir()
    (folder / "a notes.txt").write_text("Changed the fuse.\n")
    (folder / "b.csv").write_text(table(f"time,current,{CELLS}", TIME_S, CURRENT_A, CELLS_V))
    (folder / "b summary.csv").write_text(table(f"time,n,current,{CELLS}", TIME_S[::20], 1, 0, CELLS_V[::20]))

    log, samples = read(folder)

    assert (len(samples), len(log.warnings), "a notes.txt" in log.warnings[0]) == (60, 1, True)
    with pytest.raises(InputError, match="notes"):
        read(folder / "b.csv", folder / "a notes.txt")
