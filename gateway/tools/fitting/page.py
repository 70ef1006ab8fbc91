"""Draws a fitted model, and how it follows each log."""

from pathlib import Path

import numpy as np

from cell_agent.identification.fit import Fit
from cell_agent.identification.solver import LogFit
from cell_agent.model import CellModel
from gateway.web.chart_page import Chart, Line, write_chart_page

SOC = np.linspace(0, 1, 401)


def write_fit_page(path: Path, fit: Fit) -> None:
    charts = _model_charts(fit.model) + [chart for log in fit.logs for chart in _log_charts(log)]
    write_chart_page(path, f"Fit of {fit.model.name}", charts, [*fit.warnings, *fit.notes])


def _model_charts(model: CellModel) -> list[Chart]:
    temperatures_c = model.r0_ohm.temperature_c
    room_c = float(np.clip(25, temperatures_c[0], temperatures_c[-1]))
    ocv_v, hysteresis_v = model.ocv(SOC, room_c), model.hysteresis(SOC, room_c)
    ocv = {"after charge": ocv_v + hysteresis_v, "OCV": ocv_v, "after discharge": ocv_v - hysteresis_v}
    resistance = {f"{c:g} °C": 1000 * model.resistance(SOC, c) for c in temperatures_c}
    error = {f"{c:g} °C": 1000 * model.voltage_error(SOC, c) for c in temperatures_c}
    return [
        Chart(title, "SOC, %", unit, [Line(name, 100 * SOC, y) for name, y in lines.items()], section="Model")
        for title, unit, lines in (
            (f"Rest voltage at {room_c:g} °C", "V", ocv),
            ("Resistance to a small discharge pulse of 10 s", "mΩ", resistance),
            ("Expected voltage error at rest", "mV", error),
        )
    ]


def _log_charts(log: LogFit) -> list[Chart]:
    hours = (log.time_s - log.time_s[0]) / 3600
    voltages = [Line("measured", hours, log.voltage_v), Line("model", hours, log.model_voltage_v)]
    error = [Line("measured minus model", hours, 1000 * (log.voltage_v - log.model_voltage_v))]
    note = f"RMS {1000 * log.rms_error_v:.1f} mV, median {1000 * log.median_error_v:.1f} mV"
    return [
        Chart("Voltage", "hours", "V", voltages, section=log.name),
        Chart("Error", "hours", "mV", error, note, section=log.name),
    ]
