"""The few kinds of panel that the dashboards are made of, in one style."""

from typing import Any

from grafana_foundation_sdk.builders import barchart, common, dashboard, stat, table, timeseries
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.runtime import UnknownDataquery
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models.dashboard import (
    DataTransformerConfig,
    DynamicConfigValue,
    FieldColorModeId,
    Threshold,
)

LONGEST_GAP_DRAWN_MS = 600_000
Column = dict[str, Any]
"""How a table shows a column, as Grafana's field properties."""


class Query(Builder[Dataquery]):
    """Any query or expression, as its JSON. The SDK has no builder for InfluxQL."""

    def __init__(self, **model: Any) -> None:
        self._model = model

    def build(self) -> Dataquery:
        return UnknownDataquery(self._model)


def raw(influxql: str, result: str = "time_series", **more: Any) -> Query:
    return Query(refId="A", rawQuery=True, query=influxql, resultFormat=result, **more)


def over_time(columns: dict[str, str], source: str, by: str = "") -> Query:
    """A line per column, or per value of the tag `by`. `source` ends in a WHERE clause."""
    selected = ", ".join(f'{expression} AS "{name}"' for name, expression in columns.items())
    groups = f'time($__interval), "{by}"' if by else "time($__interval)"
    influxql = f"SELECT {selected} FROM {source} GROUP BY {groups} fill(null)"
    return raw(influxql, alias=f"$tag_{by}" if by else "$col")


def mean(field: str) -> str:
    return f'mean("{field}")'


def figure(title: str, influxql: str, unit: str, description: str, colour: str = "") -> stat.Panel:
    """One number. With a colour it is a count, and takes that colour when it is above zero."""
    steps = [Threshold(None, "text"), Threshold(1, colour)] if colour else [Threshold(None, "text")]
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .with_target(raw(influxql))
        .unit(unit)
        .no_value("0" if colour else "unknown")
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(styles.BigValueGraphMode.NONE)
        .color_mode(styles.BigValueColorMode.VALUE)
        .thresholds(dashboard.ThresholdsConfig().steps(steps))
        .height(4)
        .span(4)
    )


def lines(title: str, query: Query, unit: str, description: str, legend: bool = True) -> timeseries.Panel:
    tooltip = styles.TooltipDisplayMode.MULTI if legend else styles.TooltipDisplayMode.SINGLE
    return (
        timeseries.Panel()
        .title(title)
        .description(description)
        .with_target(query)
        .unit(unit)
        .interval("10s")
        .max_data_points(500)
        .span_nulls(LONGEST_GAP_DRAWN_MS)
        .legend(_legend(legend))
        .tooltip(common.VizTooltipOptions().mode(tooltip).sort(styles.SortOrder.NONE))
        .height(9)
        .span(12)
    )


def by_day(panel: timeseries.Panel) -> timeseries.Panel:
    """For the daily record, whose gaps are days on which the pack was not used."""
    return panel.interval("1d").span_nulls(True)


def banded(title: str, field: str, sigma: str, source: str, unit: str, description: str) -> timeseries.Panel:
    """An estimate inside a shaded band of two standard deviations either way."""
    columns = {
        "Estimate": mean(field),
        "Upper": f"{mean(field)} + 2 * {mean(sigma)}",
        "Lower": f"{mean(field)} - 2 * {mean(sigma)}",
    }
    edge = {"custom.lineWidth": 0, "custom.showPoints": "never"}
    shading = {"custom.fillBelowTo": "Lower", "custom.fillOpacity": 20}
    return (
        lines(title, over_time(columns, source), unit, f"{description} The band is two standard deviations.")
        .color_scheme(_one_colour())
        .legend(_legend(False))
        .override_by_name("Upper", _properties(edge | shading))
        .override_by_name("Lower", _properties(edge))
    )


def bars(title: str, field: str, source: str, unit: str, description: str) -> barchart.Panel:
    """Each cell's latest value of a field."""
    return (
        barchart.Panel()
        .title(title)
        .description(description)
        .with_target(raw(f'SELECT last("{field}") AS "{field}" FROM {source} GROUP BY "cell"', "table"))
        .with_transformation(_keep_columns(["cell", field]))
        .override_by_name(field, _properties({"displayName": title, "unit": unit}))
        .x_field("cell")
        .x_tick_label_spacing(100)
        .orientation(styles.VizOrientation.VERTICAL)
        .show_value(styles.VisibilityMode.NEVER)
        .color_scheme(_one_colour())
        .legend(_legend(False))
        .tooltip(
            common.VizTooltipOptions().mode(styles.TooltipDisplayMode.SINGLE).sort(styles.SortOrder.NONE)
        )
        .height(8)
        .span(12)
    )


def listing(
    title: str,
    influxql: str,
    columns: dict[str, Column],
    description: str,
    rank_by: tuple[str, ...] = (),
    only_from_zero: str = "",
) -> table.Panel:
    """A table of `columns` in that order, with the highest of `rank_by` first.

    Rows in which the column `only_from_zero` is negative are left out.
    """
    panel = table.Panel().title(title).description(description).with_target(raw(influxql, "table")).span(24)
    if only_from_zero:
        negative = {"fieldName": only_from_zero, "config": {"id": "lower", "options": {"value": 0}}}
        options = {"type": "exclude", "match": "any", "filters": [negative]}
        panel.with_transformation(DataTransformerConfig("filterByValue", options=options))
    for name in reversed(rank_by):  # Grafana sorts by one field at a time, and keeps the order of ties
        panel.with_transformation(
            DataTransformerConfig("sortBy", options={"sort": [{"field": name, "desc": True}]})
        )
    panel.with_transformation(_keep_columns(list(columns)))
    for name, column in columns.items():
        panel.override_by_name(name, _properties(column))
    return panel


def column(title: str, width: int, unit: str = "", **more: Any) -> Column:
    return {"displayName": title, "custom.width": width} | ({"unit": unit} if unit else {}) | more


def worded(title: str, words: dict[str, tuple[str, str]]) -> Column:
    """A column that shows each value as a word on a colour."""
    options = {value: {"text": text, "color": colour} for value, (text, colour) in words.items()}
    mappings = [{"type": "value", "options": options}]
    return column(title, 100, mappings=mappings) | {"custom.cellOptions": {"type": "color-background"}}


def _keep_columns(names: list[str]) -> DataTransformerConfig:
    options = {
        "includeByName": dict.fromkeys(names, True),
        "excludeByName": {} if "Time" in names else {"Time": True},
        "indexByName": {name: index for index, name in enumerate(names)},
        "renameByName": {},
    }
    return DataTransformerConfig("organize", options=options)


def _properties(properties: dict[str, Any]) -> list[DynamicConfigValue]:
    return [DynamicConfigValue(name, value) for name, value in properties.items()]


def _legend(shown: bool) -> common.VizLegendOptions:
    options = common.VizLegendOptions().display_mode(styles.LegendDisplayMode.LIST)
    return options.placement(styles.LegendPlacement.BOTTOM).show_legend(shown)


def _one_colour() -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(FieldColorModeId.FIXED).fixed_color("blue")
