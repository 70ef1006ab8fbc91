"""One drive, as the apps and databases of owners export it, reads the same with no flag."""

from datetime import UTC, datetime
from urllib.parse import urlencode
from urllib.request import Request, urlopen

import numpy as np
import pytest

from tests.readers import START_S, drive, table

TIME_S, CURRENT_A, CELLS_V = drive()
SIGNALS = np.column_stack([CURRENT_A, CELLS_V, np.full(60, 21.0)])
NUMBERS = range(1, 5)


def at(time_s, spelling="%Y-%m-%dT%H:%M:%S.%fZ"):
    return datetime.fromtimestamp(time_s, UTC).strftime(spelling).replace("000Z", "Z")


def clock(spelling):
    return [at(time_s, spelling) for time_s in TIME_S]


def series(line, columns=range(6)):
    """One signal after another."""
    return "".join(
        line(n, own_s, SIGNALS[row, n]) + "\n" for n in columns for row, own_s in enumerate(TIME_S)
    )


def car_scanner():
    """Each row has the one value that was just read."""
    names = ["[BMS] Battery Current (A)", *(f"[BMS] Cell Voltage {n:02} (V)" for n in NUMBERS)]
    names += [
        "[BMS] Battery Pack B01 (℃)",
        "[BMS] Battery Heater 1 Temperature (℃)",
        "[MCU] EOP Current DC (A)",
    ]
    names += ["[ICCU] Aux. Battery Current (A)", "[BMS] Cumulative Charge Current (Ah)"]
    lines = ["time," + ",".join(f'"{name}"' for name in names)]
    for time_s, (current_a, *rest) in zip(TIME_S, SIGNALS, strict=True):
        for n, value in enumerate([-current_a, *rest, 9, 0.5, 4.5, 812.3]):
            fields = ["" if other != n else str(value) for other in range(len(names))]
            lines.append(",".join([at(time_s + n / 1e3, "%H:%M:%S.%f")[:-3], *fields]))
    return "\n".join(lines)


def torque():
    """It writes a new header when the logging starts again, with whatever is chosen then."""
    start = "GPS Time, Device Time, Longitude, Latitude,Trip Time(Since journey start)(s),"
    names = ["000_Battery Current(A)", *(f"000_Cell Voltage {n:02}(V)" for n in NUMBERS)]
    names += ["000_Battery Module 01 Temperature(C)", "000_Auxillary Battery Voltage(V)"]
    stale, device = "Fri May 17 11:59:58 GMT+02:00 2024", np.array(clock("%d-%b-%Y %H:%M:%S.000"))
    values = np.column_stack([-CURRENT_A, SIGNALS[:, 1:], np.full(60, 14.2)])
    first = table(start + ",".join(names[:-1]), stale, device[:25], "-", "-", 0, values[:25, :-1])
    return first + table(start + ",".join(names[::-1]), stale, device[25:], 7.6, 45.1, 0, values[25:, ::-1])


ENTITIES = ["current", *(f"cell_voltage_{n}" for n in NUMBERS), "temperature_1"]
UNITS = ["A", *"VVVV", "°C"]


def home_assistant():
    others = [
        ("sensor.solar_shed_balancing_current", 0.4),
        ("sensor.heat_pump_current", 3),
        ("sensor.plug_current", 1),
    ]
    others += [(f"sensor.solar_shed_cell_resistance_{n}", 0.05) for n in NUMBERS]
    return (
        "entity_id,state,last_changed\n"
        + "".join(f"{name},{value},{at(START_S)}\n" for name, value in others)
        + series(lambda n, time_s, value: f"sensor.solar_shed_{ENTITIES[n]},{value},{at(time_s)}")
    )


def flux(tags, line, columns):
    names = f",result,table,_start,_stop,_time,_value,_field,_measurement,{tags}"
    annotations = "".join(
        f"#{kind}{',false' * names.count(',')}\n" for kind in ("group", "datatype", "default")
    )
    rows = series(lambda n, time_s, value: f",,{n},{at(0)},{at(2e9)},{at(time_s)},{value},{line(n)}", columns)
    return f"{annotations}{names}\n{rows}\n"


def influx_2():
    """Tables with other tags have headers of their own."""
    return flux("host", lambda n: f"{'temperature' if n else 'current'},bms,pi", [0, 5]) + flux(
        "cell,host", lambda n: f"voltage,bms,{n},pi", NUMBERS
    )


def influx_1():
    cells = series(lambda n, time_s, value: f"cells,cell={n},{int(time_s)}000000000,{value}", NUMBERS)
    pack = table("name,tags,time,current,temperature", "pack", "", TIME_S.astype(int) * 10**9, CURRENT_A, 21)
    return f"name,tags,time,voltage\n{cells}{pack}"


def grafana_formatted():
    """Download for Excel, with formatted data. The prefix of a unit follows each value's size."""
    names = [
        "Time",
        "bms.mean_current",
        *(f"cell_voltage.mean {{ cell: {n} }}" for n in NUMBERS),
        "temperature.mean",
    ]
    amperes = [f"{1000 * own:.0f} mA" if row % 5 == 4 else f"{own} A" for row, own in enumerate(CURRENT_A)]
    volts = np.char.add(CELLS_V.astype(str), " V")
    return "sep=,\r\n" + table(
        ",".join(f'"{name}"' for name in names), clock("%Y-%m-%d %H:%M:%S"), amperes, volts, "21 °C"
    )


def grafana_prometheus():
    labels = 'instance=""10.0.0.5:9100"", job=""bms""'
    names = [
        f'"bms_current_amperes{{{labels}}}"',
        *(f'"bms_cell_volts{{cell=""{n}"", {labels}}}"' for n in NUMBERS),
    ]
    return table(
        f'"Time",{",".join(names)},"bms_temperature_celsius{{{labels}}}"', TIME_S.astype(int) * 1000, SIGNALS
    )


EXPORTS = {
    "Car Scanner, a column per signal": car_scanner,
    "Torque Pro": torque,
    "Home Assistant": home_assistant,
    "InfluxDB 2": influx_2,
    "InfluxDB 2, fed by Home Assistant": lambda: flux(
        "domain,entity_id", lambda n: f"value,{UNITS[n]},sensor,jk_{ENTITIES[n]}", range(6)
    ),
    "InfluxDB 1": influx_1,
    "Grafana, formatted": grafana_formatted,
    "Grafana, from Prometheus": grafana_prometheus,
}


@pytest.mark.parametrize("name", EXPORTS)
def test_reads_the_drive(read, tmp_path, name):
    (path := tmp_path / "2024-05-17 10-00-00.csv").write_text(EXPORTS[name](), encoding="utf-8")

    log, samples = read(path)

    np.testing.assert_allclose(samples.time_s, TIME_S, rtol=0, atol=0.01)
    np.testing.assert_allclose(samples.voltage_v, CELLS_V)
    at_readings_a = (
        samples.current_a if samples.reading_current_a is None else samples.reading_current_a[:, 0]
    )
    np.testing.assert_allclose(at_readings_a, CURRENT_A)
    np.testing.assert_array_equal(samples.temperature_c, 21)
    assert (log.dated, log.contradictions, log.losses()) == (True, [], [])


def test_cells_that_a_car_scanner_user_opens_late_are_found(read):
    header, *lines = car_scanner().splitlines()
    early = [f"{at(START_S - 3000 + n, '%H:%M:%S.000')},5.0{',' * 9}" for n in range(3000)]

    log, samples = read("\n".join([header, *early, *lines]))

    np.testing.assert_allclose(samples.voltage_v[-60:], CELLS_V)
    assert not log.dated


def test_home_assistants_current_holds_through_hours_without_a_change(read):
    rows = [f"sensor.bms_current,-2,{at(START_S)}"]
    rows += [
        f"sensor.bms_cell_{n}_voltage,{3.3 - k / 1e3},{at(START_S + 600 * k)}"
        for n in (1, 2)
        for k in range(20)
    ]

    assert set(read("\n".join(["entity_id,state,last_changed", *rows]))[1].current_a) == {-2}


@pytest.mark.parametrize("grouping", ["", " GROUP BY *"])
def test_influxdbs_own_csv(read, influxdb, grouping):
    def ask(path, data, **query):
        with urlopen(
            Request(f"{influxdb.url}/{path}?{urlencode(query)}", data, {"Accept": "application/csv"})
        ) as answer:
            return answer.read()

    def point(n, time_s, value):
        name = f"cells,cell={n} voltage" if n in NUMBERS else f"pack {'temperature' if n else 'current'}"
        return f"{name}={value} {time_s:.0f}"

    ask("query", b"", q="CREATE DATABASE bms")
    ask("write", series(point).encode(), db="bms", precision="s")

    _, samples = read(ask("query", b"", db="bms", q=f"SELECT * FROM cells, pack{grouping}"))

    np.testing.assert_allclose(
        np.column_stack([samples.current_a, samples.voltage_v, samples.temperature_c[:, 0]]), SIGNALS
    )
    np.testing.assert_allclose(samples.time_s, TIME_S, rtol=0, atol=1e-6)
