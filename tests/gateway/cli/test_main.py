import re
import subprocess
import sys
from itertools import chain

import click
import pytest
from click.testing import CliRunner

import cell_agent
import pack_manager
from gateway import __version__
from gateway.cli.grouped_help import HEADINGS
from gateway.cli.main import COMMANDS, cli
from gateway.cli.options import config_options
from gateway.config.model import Config
from tests.logs import packwatch


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_explains_itself(name):
    result = packwatch(name, "--help")

    assert result.exit_code == 0
    assert f"{name} [OPTIONS]" in result.stdout


@pytest.mark.parametrize("words", ["run", "agent", "manager", "worker", "analyze", "init", "pack export"])
def test_a_long_help_starts_with_a_few_common_flags_and_loses_none(words):
    name, *inner = words.split()
    command = cli.get_command(None, name)
    command = command.commands[inner[0]] if inner else command

    groups = re.split(r"\n\n(?=\w.*:\n)", packwatch(*words.split(), "--help").stdout)[1:]
    flags = [re.findall(r"^  (?:-\w, )?(--[\w-]+)", group, re.MULTILINE) for group in groups]

    assert groups[0].startswith("Common options:")
    assert "--config" in flags[0]
    assert max(map(len, flags)) <= 15
    expected = [option.opts[-1] for option in command.params if option.param_type_name == "option"]
    assert sorted(chain(*flags)) == sorted([*expected, "--help"])


def test_every_key_has_a_heading():
    assert set(Config.model_fields) - set(chain(*HEADINGS.values())) == {"config_version", "packs"}


def test_a_table_of_settings_is_given_as_pairs():
    @click.command()
    @config_options("can_options")
    def show(config):
        click.echo(config.can_options)

    result = CliRunner().invoke(show, ["--can-options", "fd=true", "--can-options", "data_bitrate=2000000"])

    assert result.output == "{'fd': 'true', 'data_bitrate': '2000000'}\n"
    assert CliRunner().invoke(show, ["--can-options", "fd=true", "--no-can-options"]).output == "{}\n"


def test_version():
    assert __version__ in packwatch("--version").stdout


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "gateway", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr

    loaded = {line.split("|")[-1].strip() for line in imports.splitlines()}
    assert "click" in loaded
    assert not loaded & {"numpy", "numba", "pydantic", "rich"}


@pytest.mark.parametrize("package", [cell_agent, pack_manager])
def test_every_public_name_imports(package):
    assert [getattr(package, name).__name__ for name in package.__all__] == package.__all__
