"""The docs' commands run, their configs load, and their links lead somewhere."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from cell_agent.library import load_cell
from gateway.cli.main import cli
from gateway.config.load import load_config
from gateway.sources.can.dbc import __file__ as dbc_module
from pack_manager.simulation import PackSimulator
from tests.forked import packwatch
from tests.logs import write_log
from tests.servers import InfluxDB, Mosquitto, free_port
from tests.service import Peer, Running

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
COMMAND = re.compile(
    r"^ *(?:\w+=\S+ )*(?:\.venv/bin/)?((?:packwatch|python -m gateway\S+) (?!is ).*)", re.MULTILINE
)
OUT_OF_REACH = re.compile(r"://(?!localhost:(1883|8086))|can0|/etc/|\$")
"""Commands that need a device, another machine or a server that does not run here are only parsed."""
CELL_TESTS = {
    "slow_25c.csv": "ocv_25c.csv.gz",
    "pulses_25c.csv": "hppc_25c.csv.gz",
    "drive_25c.csv": "mixed1_25c.csv.gz",
}
SERVICES = ("run", "agent", "manager")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    indented = re.findall(r"^ {4}.*\n", re.sub(r"(?s)```.*?```", "", PAGES[page].read_text()), re.MULTILINE)
    return COMMAND.findall("".join(blocks(page, "sh") + indented).replace("\\\n", ""))


def runnable(page):
    """In order, up to the first that cannot run: what follows may rest on it."""
    found = commands(page)
    return found[: next((at for at, line in enumerate(found) if OUT_OF_REACH.search(line)), None)]


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_commands_have_only_flags_that_exist(page):
    for program, name, *arguments in (shlex.split(line, comments=True) for line in commands(page)):
        command = cli.get_command(None, name) if program == "packwatch" else None
        while hasattr(command, "commands"):
            command = command.commands[arguments.pop(0)]
        assert program == "python" or command.make_context(name, arguments).params


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)])
def test_commands_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    lines = "\n".join(runnable(page))
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path / "mosquitto")).url
        lines = lines.replace("mqtt://localhost:1883", broker)
        if "localhost:8086" in lines:
            lines = lines.replace("http://localhost:8086", stack.enter_context(InfluxDB(tmp_path / "db")).url)
        _provide_files(page, lines, broker)
        if "packwatch fit" in lines:
            lines = lines.replace("*", "25c")
            for name, test in CELL_TESTS.items():
                shutil.copy(request.getfixturevalue("data") / "cells/panasonic-18650pf" / test, name)
        if "init --broker" in lines:
            stack.enter_context(_a_bridge(broker))

        for n, words in enumerate(shlex.split(line, comments=True) for line in lines.splitlines()):
            if words[1] in SERVICES:
                broker = stack.enter_context(
                    Running(tmp_path / str(n), *words[2:], command=words[1])
                ).broker_url
                continue
            ours = {
                "replay": ["--broker", broker],
                "init": ["--listen-s", "3"] * ("--broker" in words),
                "check": ["--state-dir", "state", "--http-port", str(free_port())],
            }
            if words[0] == "packwatch":
                done = packwatch(*words[1:], *ours.get(words[1], []))
            else:
                done = subprocess.run([sys.executable, *words[1:]], capture_output=True, text=True)
            assert done.returncode == 0, f"{words}\n{done.stdout}{done.stderr}"


def _provide_files(page, lines, broker):
    """What the page expects its reader to have."""
    for name in set(re.findall(r"\w+\.csv", lines)):
        write_log(Path(name), PackSimulator(load_cell("nmc").scaled(40), 41, start_s=1.7e9).run(200))
    for text in blocks(page, "toml"):
        if named := re.match(r"# (\w+\.toml)", text):
            Path(named[1]).write_text(text.replace("mqtt://localhost:1883", broker))
    if "pack.dbc" in lines:
        shutil.copy(Path(dbc_module).with_name("41s2p.dbc"), "pack.dbc")
        subprocess.run([sys.executable, "-m", "gateway.sources.can.simulate", "drive.log"], check=True)


@contextmanager
def _a_bridge(broker):
    def publish():
        while not ended.wait(0.2):
            peer.send("shed/soc/current", -8.4)
            for cell in range(1, 5):
                peer.send(f"shed/cell_voltages/{cell}", 3.3)

    ended, thread = threading.Event(), threading.Thread(target=publish)
    with Peer(broker) as peer:
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


def test_the_python_example_runs(capsys):
    (example,) = blocks("CONTRIBUTING.md", "python")

    exec(example, {})

    assert capsys.readouterr().out.endswith("[] 3\n")


@pytest.mark.parametrize("page", ["config.md", "alerts.md", "fleet.md", "rack.md", "vehicle.md"])
def test_the_first_config_loads(page, tmp_path):
    (tmp_path / "packwatch.toml").write_text(blocks(page, "toml")[0])

    assert load_config(tmp_path / "packwatch.toml") != load_config()


def test_the_config_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs/config_keys.py"))

    assert script["page"]() == PAGES["config.md"].read_text(), "run python docs/config_keys.py"


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / path if path else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_pages_that_the_code_names_exist():
    folders = "benchmarks", "cell_agent", "deploy", "gateway", "pack_manager"
    files = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    texts = (path.read_text(errors="ignore") for path in files if "__pycache__" not in path.parts)

    named = {name for text in texts for name in re.findall(r"(?<![\w/])docs/([\w-]+\.md)", text)}

    assert "rack.md" in named
    assert named <= set(PAGES)
