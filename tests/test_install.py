"""What a user installs runs from anywhere, with only the dependencies that it declares."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from cell_agent.library import load_cell
from pack_manager.simulation import PackSimulator
from tests.logs import write_log

ROOT = Path(__file__).parents[1]
# Uncompiled, as on a 32-bit gateway. It also spares this test a second compilation.
ENVIRONMENT = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": ""}


@pytest.mark.timeout(600)
def test_a_wheel_and_a_git_install_run_outside_the_checkout(tmp_path):
    def run(*command, status=0):
        done = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    pip, packwatch = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/packwatch"
    write_log(tmp_path / "log.csv", PackSimulator(load_cell("lfp"), 4).run(20))
    (tmp_path / "log.parquet").write_bytes(b"PAR1")
    run(sys.executable, "-m", "venv", "venv")
    run(pip, "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
    run(
        pip,
        "install",
        "--no-compile",
        "--constraint",
        ROOT / "requirements.lock",
        *tmp_path.glob("dist/*.whl"),
    )
    from_wheel = run(pip, "show", "--files", "packwatch")

    assert "Watch it at" in run(packwatch, "demo", "--seconds", "0", "--http-port", "0")
    run(packwatch, "analyze", "log.csv", "--cell", "lfp", "-o", "results")
    assert "uPlot" in (tmp_path / "results/report.html").read_text()
    assert '".[parquet]"' in run(packwatch, "analyze", "log.parquet", "-o", "results", status=1)

    run(pip, "install", "--no-compile", "--no-deps", "--force-reinstall", f"git+{ROOT.as_uri()}")

    assert "Watch it at" in run(packwatch, "demo", "--seconds", "0", "--http-port", "0")
    for asset in ("cell_agent/cells/nca.json", "gateway/web/static/index.html"):
        assert asset in from_wheel
        assert asset in run(pip, "show", "--files", "packwatch")
