import subprocess
import sys

import pytest

import cell_agent
import pack_manager
from gateway import __version__
from gateway.cli.main import COMMANDS
from tests.logs import packwatch


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_explains_itself(name):
    result = packwatch(name, "--help")

    assert result.exit_code == 0
    assert f"{name} [OPTIONS]" in result.stdout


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
