"""One log, saved in many ordinary ways, reads the same."""

import bz2
import gzip
import io
import json
import lzma
import random
import zipfile
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas
import pytest

START_S = 1741946400.0  # 2025-03-14 10:00 UTC
ROWS = [[START_S + 10 * k, -12.5 + k, 3.911 + k / 1000, 3.902, 3.925 - k / 1000] for k in range(30)]
NAMES = ["time", "current_a", "cell_1_v", "cell_2_v", "cell_3_v"]


def dated(time_s, spelling="%Y-%m-%dT%H:%M:%SZ"):
    return datetime.fromtimestamp(time_s, UTC).strftime(spelling)


def text(names=NAMES, mark=",", time=dated, number="{:.3f}".format, rows=ROWS):
    lines = [[str(time(row[0])), *map(number, row[1:])] for row in rows]
    return "".join(mark.join(line) + "\n" for line in [names, *lines] if line)


def with_comma(value):
    return f"{value:.3f}".replace(".", ",")


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Recorded in the workshop"])
    sheet = book.create_sheet("readings")
    sheet.append(NAMES)
    for time_s, *values in ROWS:
        sheet.append([datetime.fromtimestamp(time_s, UTC).replace(tzinfo=None), *values])
    book.save(buffer)
    return buffer.getvalue()


def parquet():
    frame = pandas.DataFrame(ROWS, columns=NAMES)
    return frame.assign(time=pandas.to_datetime(frame["time"], unit="s")).to_parquet()


def lines(header, rows, shuffled=False):
    rows = [",".join(map(str, row)) + "\n" for row in rows]
    if shuffled:
        random.Random(0).shuffle(rows)
    return header + "\n" + "".join(rows)


PER_CELL = [(dated(row[0]), n, row[2 + n], row[1]) for row in ROWS for n in range(3)]
PER_SIGNAL = [(dated(row[0]), *pair) for row in ROWS for pair in zip(NAMES[1:], row[1:], strict=True)]
MILLI = [[row[0], *(1000 * value for value in row[1:])] for row in ROWS]
SPELLINGS = {
    "native": text,
    "semicolons and decimal commas": lambda: text(mark=";", number=with_comma),
    "quoted decimal commas": lambda: text(number=lambda value: f'"{with_comma(value)}"'),
    "both decimal marks": lambda: text(
        mark=";", number=lambda value: f"{value:.4f}".replace(".", ".,"[value < 3.91 and value > 0])
    ),
    "tabs": lambda: text(mark="\t"),
    "bars": lambda: text(mark=" | "),
    "blanks": lambda: text(mark="   "),
    "byte-order mark": lambda: text().encode("utf-8-sig"),
    "UTF-16": lambda: text().encode("utf-16"),
    "code page": lambda: ("Prüfstand 3\n" + text()).encode("cp1252"),
    "Windows line ends": lambda: text().replace("\n", "\r\n"),
    "old Mac line ends": lambda: text().replace("\n", "\r"),
    "title and blank rows": lambda: "Pack 7, rear\nOperator,lab\n\n" + text().replace("\n", "\n\n"),
    "units row": lambda: text(["Time", "Current", "Cell 1", "Cell 2", "Cell 3\n,mA,mV,mV,mV"], rows=MILLI),
    "units in names": lambda: text(["Time", "I [mA]", "U0 [mV]", "U1 [mV]", "U2 [mV]"], rows=MILLI),
    "cells by number alone": lambda: text(["time", "current", "1", "2", "3"]),
    "no header": lambda: text([], mark=" ", time=int),
    "Unix milliseconds": lambda: text(time=lambda time_s: int(time_s * 1000)),
    "spreadsheet days": lambda: text(time=lambda time_s: time_s / 86400 + 25569),
    "day first": lambda: text(time=lambda time_s: dated(time_s, "%d.%m.%Y %H:%M:%S")),
    "month first": lambda: text(time=lambda time_s: dated(time_s, "%m/%d/%y %I:%M:%S %p")),
    "month by name": lambda: text(time=lambda time_s: dated(time_s, "%d %b %Y %H:%M:%S")),
    "another zone": lambda: text(time=lambda time_s: dated(time_s + 3600, "%Y-%m-%d %H:%M:%S+01:00")),
    "as Java writes dates": lambda: text(
        time=lambda time_s: dated(time_s - 18000, "%a %b %d %H:%M:%S CDT %Y")
    ),
    "Java with an offset": lambda: text(
        time=lambda time_s: dated(time_s + 3600, "%a %b %d %H:%M:%S GMT+01:00 %Y")
    ),
    "as JavaScript writes them": lambda: text(
        time=lambda time_s: dated(time_s - 14400, "%a %b %d %Y %H:%M:%S GMT-0400 (Eastern Daylight Time)")
    ),
    "a zone's name": lambda: text(time=lambda time_s: dated(time_s + 3600, "%d.%m.%Y %H:%M:%S CET")),
    "ISO with a zone's name": lambda: text(
        time=lambda time_s: dated(time_s + 32400, "%Y-%m-%d %H:%M:%S JST")
    ),
    "rows quoted whole": lambda: "".join(f'"{line}",,\n' for line in text().splitlines()),
    "a protocol above": lambda: "Step,Current,Voltage limit\n" + "1,2.5,4.2\n" * 3 + "[Data]\n" + text(),
    "one name for all cells": lambda: text(["time", "current", *["Voltage (V)"] * 3]),
    "cells called anything": lambda: text(["time", "current", "Kanal 1", "Kanal 2", "Kanal 3"]),
    "date apart": lambda: text(["date", *NAMES], time=lambda time_s: dated(time_s, "%Y-%m-%d,%H:%M:%S")),
    "newest first": lambda: text(rows=ROWS[::-1]),
    "gzip": lambda: gzip.compress(text().encode()),
    "bzip2": lambda: bz2.compress(text().encode()),
    "xz": lambda: lzma.compress(text().encode()),
    "zip of two parts": lambda: zipped(a=text(rows=ROWS[10:]), b=text(rows=ROWS[:10]), README="Two parts."),
    "xlsx": workbook,
    "Parquet": parquet,
    "JSON Lines": lambda: "\n".join(
        json.dumps({"time": row[0], "current_a": row[1], "voltages_v": row[2:]}) for row in ROWS
    ),
    "a row per cell": lambda: lines("time,cell,voltage,current", PER_CELL),
    "a row per cell, in no order": lambda: lines("time,Cell No.,voltage,current", PER_CELL, shuffled=True),
    "a row per signal": lambda: lines("time,signal,value", PER_SIGNAL, shuffled=True),
    "InfluxDB export": lambda: lines(
        "#datatype,string,dateTime:RFC3339,dateTime:RFC3339,string,string,double\n,result,_start,_time,_field,cell,_value",
        [("", "", dated(0), time, "voltage", n, volts) for time, n, volts, _ in PER_CELL]
        + [("", "", dated(0), dated(row[0]), "current", "", row[1]) for row in ROWS],
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_reads_the_same_values(read, spelling):
    log, samples = read(SPELLINGS[spelling](), current_positive="charge")

    table = np.column_stack((samples.time_s, samples.current_a, samples.voltage_v))
    np.testing.assert_allclose(table, ROWS, rtol=0, atol=1e-6)
    assert log.dated
    assert (log.losses(), log.warnings) == ([], [])


def test_home_assistant_history_holds_each_value_until_it_changes(read):
    rows = [("sensor.bms_current", value, dated(START_S + at)) for at, value in ((0, 10), (30, -20))]
    rows += [
        (f"sensor.bms_cell_voltage_{n}", value, dated(START_S + at))
        for n in (1, 2)
        for at, value in ((0, 3.3), (40, "unavailable"), (60, 3.2))
    ]
    rows += [("sensor.door", "open", dated(START_S + 5))]

    log, samples = read(lines("entity_id,state,last_changed", rows))

    assert (samples.time_s - START_S).tolist() == [0, 30, 60]
    assert samples.current_a[1:].tolist() == [10, -20]
    assert samples.voltage_v[-1].tolist() == [3.2, 3.2]
    assert log.losses() == []


def test_leafspy(read):
    header = (
        "Date/Time,SOC,Pack Volts,Pack Amps,Max CP mV,Pack T1 F,Pack T1 C,Pack T3 C,CP1,CP2,CP3,epoch time"
    )
    rows = [
        (
            "03/04/2025 10:00",
            612000,
            11.7,
            20.5,
            3912,
            68,
            20,
            "none",
            -3912,
            3905,
            -3901,
            START_S + k,
            7,
            "na",
        )
        for k in range(5)
    ]

    log, samples = read(lines(header, rows))

    assert samples.time_s[0] == START_S
    assert samples.current_a[0] == -20.5
    assert samples.voltage_v[0] == pytest.approx([3.912, 3.905, 3.901])
    assert samples.temperature_c[0].tolist() == [20, 20, 20]
    assert samples.bms_soc[0] == pytest.approx(0.612)
    assert log.losses() == []


def test_scale_offset_sign_and_invalid_values(read):
    log, samples = read(
        "t,x,a1,a2,probe\n0,105,3900,3910,65\n1,105,3900,65535,255\n",
        column={"current": "x", "voltage": "a{n}", "temperature": "probe"},
        unit={"voltage": "mV"},
        scale={"current": 0.1},
        offset={"temperature": -40},
        invalid={"voltage": [65535], "temperature": [255]},
        current_positive="discharge",
    )

    assert samples.current_a.tolist() == [-10.5, -10.5]
    np.testing.assert_allclose(samples.voltage_v, [[3.9, 3.91], [3.9, np.nan]])
    np.testing.assert_allclose(samples.temperature_c, [[25, 25], [np.nan, np.nan]])
    assert log.rejected.total == 2


def test_the_hour_that_comes_twice_when_summer_time_ends(read):
    rows = [
        (f"2025-10-26 {clock}", 1, 3.9) for clock in ("01:50", "02:20", "02:50", "02:20", "02:50", "03:20")
    ]

    _, samples = read(lines("time,current_a,voltage_v", rows), timezone="Europe/Berlin")

    assert set(np.diff(samples.time_s)) == {1800}


def test_files_whose_time_starts_over_follow_after_a_pause(read):
    part = "time_s,current_a,voltage_v\n0,1,3.9\n10,1,3.9\n"

    log, samples = read(part, part)

    assert samples.time_s.tolist() == [0, 10, 3610, 3620]
    assert "starts over" in log.warnings[0]
