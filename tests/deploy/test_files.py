"""The deployment files, as far as they can be checked without a Docker engine or a running systemd."""

import os
import re
import shutil
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

import pytest
import yaml

from gateway.config.load import load_config
from gateway.pack.cells import group_model
from gateway.service.setup_warnings import setup_warnings
from tests.servers import Server, free_port, program

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = (DEPLOY / "compose.yaml").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]
SECRET = re.compile("PASSWORD|SECRET|TOKEN")


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)


@pytest.fixture
def make_env(tmp_path):
    script = shutil.copy(DEPLOY / "make-env.sh", tmp_path)
    return lambda *packs: run(script, *packs)


def variables(folder):
    return dict(re.findall(r"^(\w+)='?(.*?)'?$", (folder / ".env").read_text(), re.MULTILINE))


@pytest.mark.parametrize("path", sorted(DEPLOY.rglob("*.toml")), ids=lambda path: path.name)
def test_every_example_config_loads_with_its_cells(path):
    config = load_config(path)
    for pack in [None, *config.packs]:
        assert group_model(config.for_pack(pack)).capacity_ah > 0


def test_images_are_pinned():
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    images += re.findall(r"^FROM (\S+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    assert [image for image in images if not re.search(r":\d+\.\d+\.\d+", image)] == []


def test_no_secret_has_a_default_and_no_port_is_open_by_default():
    for service in SERVICES.values():
        secrets = [value for name, value in service["environment"].items() if SECRET.search(name)]
        assert secrets
        assert all(re.fullmatch(r"\$\{\w+:\?.*\}", secret) for secret in secrets)
        assert all(re.match(r"(\$\{\w+:-)?127\.0\.0\.1", port) for port in service["ports"])


def test_what_is_mounted_or_copied_exists():
    mounted = [DEPLOY / source for source in re.findall(r"- (\./[^:]+):", COMPOSE)]
    copies = re.findall(r"^COPY (?!--)(.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    copied = [ROOT / source for sources in copies for source in sources.split()]
    assert [path for path in mounted + copied if not path.exists()] == []
    assert os.access(DEPLOY / "compose/add-influxdb-users.sh", os.X_OK), "InfluxDB would skip it"


def test_the_brokers_secrets_folder_is_its_own_whatever_mode_a_restart_gives_it():
    assert re.search(r"secrets:.*\buid=1883\b", SERVICES["mosquitto"]["tmpfs"][0])


def test_scripts_keep_their_line_endings_on_windows():
    scripts = [*DEPLOY.rglob("*.sh"), DEPLOY / "mosquitto/acl", ROOT / ".ci/run"]
    patterns = re.findall(r"^(\S+) text eol=lf$", (ROOT / ".gitattributes").read_text(), re.MULTILINE)
    assert [s for s in scripts if not any(fnmatch(str(s.relative_to(ROOT)), p) for p in patterns)] == []


def test_the_bare_image_says_why_its_ports_lead_nowhere_and_the_documented_command_opens_them(monkeypatch):
    (variable,) = re.findall(r"^ENV (PACKWATCH_\w+)=1$", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    monkeypatch.setenv(variable, "1")
    cures = re.findall(r"--[a-z-]+(?: 0.0.0.0)?|PACKWATCH_\w+", " ".join(setup_warnings(load_config())))
    command = re.search(r"docker run .*?```", (ROOT / "docs/deploy.md").read_text(), re.DOTALL)[0]
    assert (len(cures), [cure for cure in cures if cure not in command]) == (5, [])
    assert list(setup_warnings(load_config(DEPLOY / "compose/packwatch/packwatch.toml"))) == []


def test_grafana_reads_what_packwatch_writes():
    provisioning = DEPLOY / "grafana/provisioning"
    (source,) = yaml.safe_load((provisioning / "datasources/packwatch.yaml").read_text())["datasources"]
    config = load_config(DEPLOY / "compose/packwatch/packwatch.toml")
    assert (source["url"], source["jsonData"]["dbName"]) == (config.influx_url, config.influx_database)
    assert source["secureJsonData"]["basicAuthPassword"][1:] in SERVICES["grafana"]["environment"]
    assert f'"datasourceUid": "{source["uid"]}"' in (provisioning / "alerting/packwatch.json").read_text()
    (provider,) = yaml.safe_load((provisioning / "dashboards/packwatch.yaml").read_text())["providers"]
    assert f"./grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]


def test_make_env_gives_every_variable_its_own_password_once(make_env, tmp_path):
    assert make_env("bus-7", "shed").returncode == 0
    made = variables(tmp_path)
    assert made.keys() == set(re.findall(r"\$\{(\w+)", COMPOSE))
    assert re.fullmatch(r"bus-7:\w{48} shed:\w{48}", made["MQTT_GATEWAYS"])
    secrets = [value for name, value in made.items() if SECRET.search(name)]
    assert len({secret for secret in secrets if len(secret) == 48}) == len(secrets)
    assert (tmp_path / ".env").stat().st_mode & 0o077 == 0
    assert "left as it is" in make_env().stderr
    assert variables(tmp_path) == made


@pytest.mark.parametrize("pack", ["bus 7", "a:b", "_service", "", "packwatch"])
def test_make_env_refuses_what_is_no_pack_id(make_env, tmp_path, pack):
    assert f"'{pack}' is" in make_env(pack).stderr
    assert not (tmp_path / ".env").exists()


def test_the_stacks_broker_admits_the_logins_of_make_env(make_env, tmp_path):
    make_env("bus-7", "shed")
    made, port = variables(tmp_path), free_port()
    for folder in ("config", "data", "secrets"):
        (tmp_path / folder).mkdir()
    for source in [*(DEPLOY / "mosquitto").iterdir(), DEPLOY / "compose/start-mosquitto.sh"]:
        text = source.read_text().replace("/mosquitto/", f"{tmp_path}/")
        text = text.replace("listener 1883", f"user root\nlistener {port} 127.0.0.1")
        (tmp_path / "config" / source.name).write_text(text)
    path = f"PATH={Path(program('mosquitto', 'mosquitto')).parent}:{os.environ['PATH']}"
    environment = [path, *(f"{name}={made[name]}" for name in SERVICES["mosquitto"]["environment"])]
    publish = (
        program("mosquitto_pub", "mosquitto-clients"),
        "-h",
        "127.0.0.1",
        "-p",
        str(port),
        "-n",
        "-t",
        "a",
    )
    logins = dict(login.split(":") for login in made["MQTT_GATEWAYS"].split())
    with Server(["env", *environment, "sh", tmp_path / "config/start-mosquitto.sh"], port, tmp_path):
        for user, password in (logins | {"packwatch": made["MQTT_PASSWORD"]}).items():
            assert run(*publish, "-u", user, "-P", password).returncode == 0
        assert "not authorised" in run(*publish, "-u", "shed", "-P", logins["bus-7"]).stderr
        assert "not authorised" in run(*publish).stderr


def test_systemd_accepts_the_unit_and_rates_it_as_hardened(tmp_path):
    unit = tmp_path / "packwatch.service"
    text = (DEPLOY / "systemd/packwatch.service").read_text()
    unit.write_text(text.replace("/opt/packwatch/bin", str(Path(sys.executable).parent)))
    analyze = program("systemd-analyze", "systemd")
    verified = run(analyze, "verify", unit)
    assert (verified.returncode, "packwatch.service" in verified.stderr) == (0, False), verified.stderr
    rated = run(analyze, "security", "--offline=true", "--threshold=20", unit)
    assert rated.returncode == 0, rated.stdout
