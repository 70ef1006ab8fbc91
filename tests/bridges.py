"""What each bridge publishes for one pack: four cells, discharging at 4.2 A, at 21 C and an SOC of 61 %.

The messages follow the bridges' source code; none is a capture.
"""

import json

CELLS_V = [3.301, 3.302, 3.303, 3.304]
NUMBERED = list(enumerate(CELLS_V, 1))
JK_FIELDS = {f"voltage_cell{n:02}": v for n, v in [*NUMBERED, (5, 0.0), (6, 0.0)]} | {
    "resistance_cell01": 0.15,
    "battery_t1": 21,
    "battery_t2": -200,
    "percent_remain": 61,
}
JK02 = JK_FIELDS | {"balance_current": -4.2, "current_charge": 0.004, "current_discharge": 5.12}
JK02_32 = {"balance_current": 1.9} | JK_FIELDS | {"battery_current": -4.2}
DALY = {f"cell_{n:02}_voltage": v for n, v in [*NUMBERED, (5, 0.0)]} | {"current": 4.2, "soc": 61}
DALY |= {"cell_01_temperature": 21, "cell_02_temperature": -40}


def esphome(device="", probe="temperature_1", cells=NUMBERED, current_a=-4.2):
    sensors = {"current": current_a, "balancing_current": 0.4, **{f"cell_voltage_{n}": v for n, v in cells}}
    sensors |= {probe: 21, "mosfet_temperature": 40, "state_of_charge": 61}
    return {f"sensor/{device}{name}/state": value for name, value in sensors.items()}


ROUNDS = {
    "battery-emulator:battery-emulator-a1b2": {
        "info": {
            "SOC": 70,
            "SOC_real": 61,
            "battery_current": -4.2,
            "temperature_min": 18.0,
            "temperature_max": 21,
        },
        "spec_data": {"cell_voltages": CELLS_V, "cell_balancing": [False, False, True, False]},
        "status": "online",
    },
    "batmon-ha:shed": {
        "soc/current": -4.2,
        "soc/balance_current": 0.3,
        "soc/soc_percent": 61,
        **{f"cell_voltages/{n}": v for n, v in [*NUMBERED, ("min", 3.301), ("max_index", 4)]},
        "temperatures/1": 21,
    },
    "esphome-jk-bms:jk-bms": {
        "sensor/jk-bms_current/state": -4.2,
        "sensor/jk-bms_balancing_current/state": 0.4,
        **{f"sensor/jk-bms_cell_voltage_{n}/state": v for n, v in [*NUMBERED, (5, "0.000"), (6, "nan")]},
        "sensor/jk-bms_min_cell_voltage/state": 3.301,
        "sensor/jk-bms_temperature_sensor_1/state": -200,
        "sensor/jk-bms_temperature_sensor_2/state": 21,
        "sensor/jk-bms_state_of_charge/state": 61,
    },
    "diybms:emon/diybms": {
        "modbus_A90": {"valid": 1, "voltage": 13.2, "current": -4.2, "soc": 61},
        **{f"0/{n - 1}": {"voltage": v, "exttemp": 21, "vMax": 3.45, "inttemp": 50} for n, v in NUMBERED},
        "bank/0": {"voltage": 13.2},
    },
    "victron-venus:N/0123456789ab/battery/1": {
        "Dc/0/Current": {"value": -4.2},
        **{f"Voltages/Cell{n}": {"value": v} for n, v in [*NUMBERED, (5, None)]},
        "Voltages/Sum": {"value": 13.2},
        "Dc/0/Temperature": {"value": 21},
        "Soc": {"value": 61},
    },
    "ovms:ovms/user/CAR1": {
        "metric/v/b/current": 4.2,
        "metric/v/b/c/voltage": ",".join(map(str, CELLS_V)),
        "metric/v/b/c/voltage/min": "3.1,3.1,3.1,3.1",
        "metric/v/b/c/temp": "21,21",
        "metric/v/b/soc": 61,
    },
    "mpp-solar:bank1": {
        f"status/{name}/{leaf}": text
        for name, value in JK02.items()
        for leaf, text in (("value", value), ("unit", "V"))
    },
    "mpp-solar:bank2": {"jkbms": JK02_32},
    "mpp-solar:bank3": {"mpp-solar": DALY},
    "esphome-jbd-bms:jbd-bms-ble": esphome("jbd-bms-ble_"),
    "esphome-daly-bms:daly-bms-ble": esphome(),
    "esphome-seplos-bms:seplos-bms": esphome("bank_0_"),
    "esphome-pace-bms:pace-bms": esphome(probe="battery_temperature_1"),
    "opendtu-onbattery:solar": {
        "battery/current": -4.2,
        "battery/stateOfCharge": 61,
        **{f"battery/Cell{n}MilliVolt": round(1000 * v) for n, v in [*NUMBERED, ("Min", 3.301)]},
        "battery/BatteryTempOneCelsius": 21,
        "battery/BatteryTempTwoCelsius": 21,
    },
    "wican:wican/a1b2c3": {
        "can/rx": {"SOC": 61, "HV_A": -4.2, "HV_T_1": 21, "HV_T_MAX": 30, "HV_C_V_MAX": 3.304, "GEAR": "P"}
        | {f"HV_C_V_{n:03}": v for n, v in [*NUMBERED, (5, 5.1)]},
        "status": {"status": "online"},
    },
}


def payload(content):
    return (content if isinstance(content, str) else json.dumps(content)).encode()


def round_of(bridge):
    """Topics and payloads."""
    return [(f"{bridge.partition(':')[2]}/{topic}", payload(own)) for topic, own in ROUNDS[bridge].items()]
