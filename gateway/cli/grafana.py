"""`packwatch grafana`: put the dashboards into Grafana, by its API or as files."""

from pathlib import Path

import click

from gateway.cli.terminal import results
from gateway.config.addresses import check_http_url
from gateway.config.secrets import read_token
from gateway.errors import ConfigError
from gateway.extras import needs_extra


@click.group("grafana")
def command() -> None:
    """Install the dashboards and the alert rules in Grafana."""


@command.command()
@click.option("--url", required=True, metavar="URL", help="Grafana's address, as in http://localhost:3000.")
@click.option(
    "--token-file", type=Path, metavar="FILE", help="Holds the token. Or set PACKWATCH_GRAFANA_TOKEN."
)
@click.option("--datasource", metavar="NAME", help="The InfluxQL data source, if Grafana has several.")
@click.option("--ca-file", type=Path, metavar="FILE", help="The certificate authority to trust for https.")
@click.option("--rules/--no-rules", default=True, help="Whether to install the alert rules too.")
def push(
    url: str, token_file: Path | None, datasource: str | None, ca_file: Path | None, rules: bool
) -> None:
    """Install or update them in a running Grafana, with a service account's token. Safe to repeat."""
    with needs_extra("grafana", "packwatch grafana"):
        from gateway.tools.grafana.push import Grafana
    try:
        url = check_http_url(url, "http://localhost:3000")
    except ValueError as error:
        raise ConfigError(f"--url {error}") from None
    token = read_token("PACKWATCH_GRAFANA_TOKEN", token_file)
    if token is None:
        raise ConfigError(
            "Give a Grafana service account's token in PACKWATCH_GRAFANA_TOKEN or --token-file."
        )
    for line in Grafana(url, token, ca_file).push(datasource, rules):
        results.print(line)


@command.command()
@click.argument("folder", type=Path)
@click.option("--datasource-uid", default="packwatch", show_default=True, help="Of the InfluxQL data source.")
@click.option(
    "--silent-rule",
    is_flag=True,
    help="Switch on the rule about a silent pack. Grafana's pages cannot change a rule that is from a file.",
)
def export(folder: Path, datasource_uid: str, silent_rule: bool) -> None:
    """Write them to FOLDER, as the files that Grafana provisions from."""
    with needs_extra("grafana", "packwatch grafana"):
        from gateway.tools.grafana.export import export
    for path in export(folder, datasource_uid, silent_rule):
        results.print(str(path))
