"""The dashboards of the fleet, a pack, its years and a cell, in InfluxQL that 1.x, 2.x and 3 all accept."""

from typing import Any

from grafana_foundation_sdk.builders.dashboard import AnnotationQuery, Dashboard, DashboardLink, QueryVariable
from grafana_foundation_sdk.models.common import DataSourceRef
from grafana_foundation_sdk.models.dashboard import (
    DashboardCursorSync,
    DashboardLinkType,
    VariableRefresh,
    VariableSort,
)

from gateway.tools.grafana.panels import (
    banded,
    bars,
    by_day,
    column,
    figure,
    lines,
    listing,
    mean,
    over_time,
    raw,
    worded,
)
from gateway.wire.line_protocol import VERDICT_LEVELS

THIS_PACK = "\"pack\" = '$pack'"
THIS_CELL = f"{THIS_PACK} AND \"cell\" = '$cell'"
FLEET = '"pack" WHERE $timeFilter'
PACK = f'"pack" WHERE {THIS_PACK} AND $timeFilter'
CELLS = f'"cell" WHERE {THIS_PACK} AND $timeFilter'
CELL = f'"cell" WHERE {THIS_CELL} AND $timeFilter'
VERDICTS = {
    "fault": ("Fault", "red"),
    "bad_data": ("Bad data", "purple"),
    "suspect": ("Suspect", "yellow"),
    "undecided": ("Undecided", "blue"),
    "healthy": ("Healthy", "green"),
}
SEVERITIES = [("None", "transparent"), ("Info", "blue"), ("Warning", "orange"), ("Critical", "red")]
PERCENT = "percentunit"
IN_PLAIN_VIEW: Any = None
"""The SDK would place links and annotations in a drop-down menu."""


def dashboards(datasource_uid: str) -> dict[str, Any]:
    """The SDK's model of each dashboard, by name."""
    source = DataSourceRef("influxdb", datasource_uid)
    return {"fleet": _fleet(source), "pack": _pack(source), "cell": _cell(source), "years": _years(source)}


def _fleet(source: DataSourceRef) -> Any:
    """Reads `pack` alone, which holds a hundredth of the points."""
    severities = f'(SELECT last("severity") AS "worst" FROM {FLEET} GROUP BY "pack")'
    verdicts = f'(SELECT last("verdict_level") AS "level" FROM {FLEET} GROUP BY "pack")'
    count = f'SELECT count("worst") FROM {severities}'
    counts = [
        figure("Critical", f'{count} WHERE "worst" = 3', "none", "Packs that need action now.", "red"),
        figure("Warning", f'{count} WHERE "worst" = 2', "none", "Packs that need a look.", "orange"),
        figure(
            "Healthy",
            f'SELECT count("level") FROM {verdicts} WHERE "level" = {VERDICT_LEVELS["healthy"]}',
            "none",
            "Packs whose data would have shown a fault, and shows none.",
            "green",
        ),
        figure(
            "Packs seen",
            f'{count} WHERE "worst" >= 0',
            "none",
            "Packs that reported in the time range.",
            "text",
        ),
    ]
    columns = {
        "pack": column("Pack", 140, links=[_data_link("pack", pack="${__data.fields.Pack}")]),
        "verdict_level": worded("Verdict", {str(VERDICT_LEVELS[name]): w for name, w in VERDICTS.items()}),
        "verdict_reason": {"displayName": "Why", "custom.minWidth": 400, "custom.wrapText": True},
        "severity": worded("Worst alert", {str(level): words for level, words in enumerate(SEVERITIES)}),
        "open_alerts": column("Open alerts", 110),
        "soc": column("SOC", 80, PERCENT, decimals=0),
        "soh": column("Health", 80, PERCENT, decimals=0),
        "soc_spread": column("Imbalance", 100, PERCENT, decimals=1),
        "stale_cells": column("Silent cells", 110),
        "Time": column("Last seen", 140, "dateTimeFromNow"),
    }
    selected = ", ".join(f'"{name}"' for name in columns if name not in ("pack", "Time"))
    ranking = listing(
        "Packs by need",
        f'SELECT {selected} FROM {FLEET} GROUP BY "pack" ORDER BY time DESC LIMIT 1',
        columns,
        "Each pack's last report in the time range, the worst first. Click a pack for its cells.",
        rank_by=("severity", "verdict_level", "open_alerts", "soc_spread"),
        only_from_zero="severity",  # a retired pack's is -1
    )
    panels = [*(panel.span(6) for panel in counts), ranking.height(20)]
    return _finish(_dashboard("fleet", "now-2d"), source, panels)


def _pack(source: DataSourceRef) -> Any:
    def now(title: str, field: str, unit: str, description: str) -> Any:
        return figure(title, f'SELECT last("{field}") FROM {PACK}', unit, description)

    def pack_lines(title: str, fields: dict[str, str], unit: str, description: str) -> Any:
        return lines(title, over_time({name: mean(f) for name, f in fields.items()}, PACK), unit, description)

    def cell_lines(title: str, field: str, description: str) -> Any:
        panel = lines(
            title, over_time({field: mean(field)}, CELLS, "cell"), PERCENT, description, legend=False
        )
        return panel.data_links([_link("cell", pack="$pack", cell="${__field.labels.cell}")])

    def cell_bars(title: str, field: str, unit: str, description: str) -> Any:
        link = _link("cell", pack="$pack", cell="${__data.fields.cell}")
        return bars(title, field, CELLS, unit, f"{description} Click a bar for its cell.").data_links([link])

    power = {"Charge": "charge_power_w", "Discharge": "discharge_power_w"}
    temperatures = {"Warmest": "temperature_max_c", "Coldest": "temperature_min_c"}
    panels = [
        now("SOC", "soc", PERCENT, "Usable charge: the emptiest cell limits discharge, the fullest charge."),
        now("Health", "soh", PERCENT, "The median cell's capacity over the nominal one."),
        now("Imbalance", "soc_spread", PERCENT, "The fullest cell's SOC less the emptiest's."),
        now("Usable energy", "usable_energy_wh", "watth", "Until the emptiest cell is empty."),
        now("Balancing would gain", "balancing_gain_ah", "amph", "Capacity that imbalance locks up."),
        now(
            "Lost to ageing", "ageing_loss_ah", "amph", "What the weakest cell lacks of the nominal capacity."
        ),
        _open_alerts(THIS_PACK),
        cell_lines("SOC of every cell", "soc", "Click a line for its cell."),
        cell_lines("SOC against the pack's centre", "soc_offset", "A line that drifts down is a leak."),
        cell_bars("Capacity", "capacity_ah", "amph", "Empty until the pack has been cycled enough to tell."),
        cell_bars("Resistance", "resistance_ohm", "ohm", "Over a 10 s pulse at half charge and 25 °C."),
        pack_lines("Power limits", power, "watt", "The most that the pack can take or give for 10 s."),
        pack_lines("Pack SOC", {"packwatch": "soc", "BMS": "bms_soc"}, PERCENT, "Beside the BMS's own."),
        pack_lines("Current", {"Current": "current_a"}, "amp", "Positive when charging."),
        pack_lines("Temperature", temperatures, "celsius", "Of the warmest and the coldest cell."),
    ]
    board = _dashboard("pack", "now-24h").with_variable(_variable("pack", source)).link(_link("fleet"))
    board.link(_link("years", keeps_time=False, pack="$pack")).annotation(_raisings(THIS_PACK, source))
    return _finish(board.annotation(_repairs(THIS_PACK, source)), source, panels)


def _years(source: DataSourceRef) -> Any:
    days, cells = (f'"{name}" WHERE {THIS_PACK} AND $timeFilter' for name in ("daily", "daily_cell"))

    def cell_lines(title: str, field: str, unit: str) -> Any:
        query = over_time({field: mean(field)}, cells, "cell")
        panel = lines(title, query, unit, "Click a line for its cell.", legend=False)
        return panel.data_links(
            [_link("cell", keeps_time=False, pack="$pack", cell="${__field.labels.cell}")]
        )

    health = over_time({"Health": mean("soh")}, days)
    panels = [
        lines("Health", health, PERCENT, "The median cell's capacity over the nominal one.", legend=False),
        banded(
            "Capacity of the median cell", "capacity_ah", "capacity_sigma_ah", days, "amph", "A point a day."
        ),
        cell_lines("Capacity of every cell", "capacity_ah", "amph"),
        cell_lines("Resistance of every cell", "resistance_ohm", "ohm"),
    ]
    board = _dashboard("years", "now-2y").with_variable(_variable("pack", source)).refresh("1h")
    board.link(_link("fleet", keeps_time=False)).link(_link("pack", keeps_time=False, pack="$pack"))
    columns = {
        "outlook": {"displayName": "Outlook", "custom.wrapText": True},
        "Time": column("As of", 140, "dateTimeFromNow"),
    }
    last_day = f'SELECT "outlook" FROM {days} ORDER BY time DESC LIMIT 1'
    outlook = listing("Rate of fade", last_day, columns, "By the last day in the time range.").height(5)
    return _finish(board.annotation(_repairs(THIS_PACK, source)), source, [outlook, *map(by_day, panels)])


def _cell(source: DataSourceRef) -> Any:
    voltages = over_time({"Measured": mean("voltage_v"), "Modelled": mean("model_voltage_v")}, CELL)
    error = over_time({"Error": f"{mean('voltage_v')} - {mean('model_voltage_v')}"}, CELL)
    temperature = over_time({"Temperature": mean("temperature_c")}, CELL)
    estimates = [
        ("SOC", "soc", "soc_sigma", PERCENT, "The cell's state of charge."),
        ("SOC against the pack's centre", "soc_offset", "soc_offset_sigma", PERCENT, "Its imbalance."),
        ("Capacity", "capacity_ah", "capacity_sigma_ah", "amph", "Of the parallel group."),
        ("Resistance", "resistance_ohm", "resistance_sigma_ohm", "ohm", "At half charge and 25 °C."),
        (
            "Self-discharge per day",
            "self_discharge_per_day",
            "self_discharge_sigma_per_day",
            PERCENT,
            "SOC lost.",
        ),
    ]
    panels = [
        _open_alerts(THIS_CELL),
        lines("Measured and modelled voltage", voltages, "volt", "They agree while the cell model fits."),
        lines("Measured less modelled voltage", error, "volt", "A lasting error means a poor cell model."),
        *(banded(title, field, sigma, CELL, unit, text) for title, field, sigma, unit, text in estimates),
        lines("Temperature", temperature, "celsius", "From the sensor nearest to the cell."),
    ]
    board = (
        _dashboard("cell", "now-24h")
        .with_variable(_variable("pack", source))
        .with_variable(_variable("cell", source, f" WHERE {THIS_PACK}"))
        .link(_link("fleet"))
        .link(_link("pack", pack="$pack"))
        .annotation(_raisings(THIS_CELL, source))
        .annotation(_repairs(f"{THIS_PACK} AND (\"cell\" = '$cell' OR \"cell\" = 'all')", source))
    )
    return _finish(board, source, panels)


def _open_alerts(where: str) -> Any:
    """Open alerts are restated as reports come, so the time range finds one that was raised long before."""
    episode = 'GROUP BY "cell", "kind", "severity"'
    fields = '"level", "scope", "message", "mark", "note", "raised_s"'
    changes = f'SELECT last("open") AS "still_open", {fields} FROM "open_alert" WHERE {where} AND $timeFilter'
    # An alert of the whole pack has no cell to lead to.
    link = _data_link("${__data.fields.scope}", pack="$pack", cell="${__data.fields.Cell}") | {
        "title": "Show"
    }
    columns = {
        "severity": worded("Severity", {word.lower(): (word, colour) for word, colour in SEVERITIES[1:]}),
        "cell": column("Cell", 70, links=[link] if where == THIS_PACK else []),
        "message": {"displayName": "What to do", "custom.wrapText": True},
        "mark": column("Mark", 130, noValue=" "),
        "note": column("Note", 200, noValue=" ") | {"custom.wrapText": True},
        "raised_ms": column("Raised", 140, "dateTimeFromNow"),
        "scope": {"custom.hidden": True, "custom.hideFrom.viz": True},
    }
    influxql = (
        f'SELECT {fields} * 1000 AS "raised_ms" FROM ({changes} {episode}) '
        f'WHERE "still_open" = 1 AND $timeFilter {episode}'
    )
    words = "Those that were open at the pack's last data in the time range, the most severe first."
    panel = listing("Open alerts", influxql, columns, words, rank_by=("level",))
    return panel.no_value("None in this time range").height(6)


def _raisings(where: str, source: DataSourceRef) -> AnnotationQuery:
    return _annotation("Alerts raised", "red", "message", f'"alert" WHERE {where} AND "open" = 1', source)


def _repairs(where: str, source: DataSourceRef) -> AnnotationQuery:
    """Without their notes, since Grafana shows an annotation as HTML."""
    return _annotation("Repairs", "green", "text", f'"event" WHERE {where} AND "kind" = \'replaced\'', source)


def _annotation(name: str, colour: str, text: str, points: str, source: DataSourceRef) -> AnnotationQuery:
    """Without a column for its title, Grafana takes the time for one."""
    influxql = f'SELECT "{text}", "kind" FROM {points} AND $timeFilter'
    target = raw(influxql, fromAnnotations=True, textColumn=text, titleColumn="kind")
    annotation = AnnotationQuery().name(name).datasource(source).enable(True).icon_color(colour)
    return annotation.target(target).placement(IN_PLAIN_VIEW)


def _variable(tag: str, source: DataSourceRef, where: str = "") -> QueryVariable:
    return (
        QueryVariable(tag)
        .label(tag.title())
        .datasource(source)
        .query(f'SHOW TAG VALUES FROM "{tag}" WITH KEY = "{tag}"{where}')
        .refresh(VariableRefresh.ON_DASHBOARD_LOAD)
        .sort(VariableSort.ALPHABETICAL_ASC)
    )


def _data_link(name: str, keeps_time: bool = True, **variables: str) -> dict[str, str]:
    query = [f"var-{variable}={value}" for variable, value in variables.items()]
    query += ["${__url_time_range}"] * keeps_time
    return {"title": name.title(), "url": f"/d/packwatch-{name}?{'&'.join(query)}"}


def _link(name: str, keeps_time: bool = True, **variables: str) -> DashboardLink:
    link = _data_link(name, keeps_time, **variables)
    shown = DashboardLink(link["title"]).type(DashboardLinkType.LINK).icon("dashboard").url(link["url"])
    return shown.placement(IN_PLAIN_VIEW)


def _dashboard(name: str, since: str) -> Dashboard:
    return (
        Dashboard(f"packwatch: {name}")
        .uid(f"packwatch-{name}")
        .tags(["packwatch"])
        .time(since, "now")
        .refresh("1m")
        .tooltip(DashboardCursorSync.CROSSHAIR)
    )


def _finish(board: Dashboard, source: DataSourceRef, panels: list[Any]) -> Any:
    for number, panel in enumerate(panels, start=1):
        board.with_panel(panel.id(number).datasource(source))
    return board.build()
