"""A `--help` that shows a command's common flags first, and the rest under headings."""

from collections.abc import Sequence
from typing import Any

import click

from gateway.cli.options import KeyOption
from gateway.config.broker import BrokerSettings, SessionSettings
from gateway.config.commands import CommandSettings
from gateway.config.fleet import FleetSettings
from gateway.config.influx import InfluxSettings
from gateway.config.log import CAN_KEYS, LogSettings, MappingSettings
from gateway.config.notify import NotifySettings, SilentPackSettings
from gateway.config.pack import PackSettings
from gateway.config.roles import ForwardSettings, RoleSettings
from gateway.config.service import ServiceSettings
from gateway.config.source import SourceSettings
from gateway.config.store import StoreSettings
from gateway.config.web import WebSettings

COMMON = "Common options"
HEADINGS = {
    "The pack": ["pack", *PackSettings.model_fields],
    "Columns, signs and units": [*MappingSettings.model_fields],
    "CAN and BMS bridges": [*CAN_KEYS, *SourceSettings.model_fields],
    "Log files": [*LogSettings.model_fields],
    "The MQTT broker": [*BrokerSettings.model_fields, *SessionSettings.model_fields, "home_assistant"],
    "The page and commands": [*WebSettings.model_fields, *CommandSettings.model_fields],
    "Notifications": [*NotifySettings.model_fields, *SilentPackSettings.model_fields],
    "InfluxDB": [*InfluxSettings.model_fields],
    "Storage": [*StoreSettings.model_fields, "commit_interval_s", "checkpoint_interval_s"],
    "Agents and hubs": [*RoleSettings.model_fields, *ForwardSettings.model_fields],
    "A fleet's cluster": [*FleetSettings.model_fields],
    "Limits and logging": [*ServiceSettings.model_fields],
}
"""The config keys under each heading. A key that is listed twice goes under the first."""


class GroupedCommand(click.Command):
    """The common flags are the command's own, `--config`, and the config keys that `common` names."""

    def __init__(self, *arguments: Any, common: Sequence[str] = (), **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._common = common

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {heading: [] for heading in (COMMON, *HEADINGS)}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                groups[self._heading(option)].append(record)
        for heading, records in groups.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    def _heading(self, option: click.Option) -> str:
        if not isinstance(option, KeyOption) or option.name in self._common:
            return COMMON
        key = str(option.name).removeprefix("no_")
        return next((heading for heading, keys in HEADINGS.items() if key in keys), COMMON)
