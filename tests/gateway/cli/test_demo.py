import json
import os
import re
import subprocess
from urllib.request import urlopen

import psutil

from tests.servers import PACKWATCH, wait_for
from tests.service import START_S


def test_both_faults_show_in_the_terminal_and_on_the_page_and_nothing_is_left(tmp_path):
    out, scratch = tmp_path / "out.txt", tmp_path / "scratch"
    scratch.mkdir()
    with out.open("wb") as file:
        command = [*PACKWATCH, "demo", "--http-port", "0"]
        demo = subprocess.Popen(command, stdout=file, stderr=file, env=os.environ | {"TMPDIR": str(scratch)})
    try:
        wait_for(lambda: out.read_text().count("After ") >= 2 or demo.poll(), "two alerts", START_S)
        page = re.search(r"http://[\d.:]+", out.read_text())[0]
        with urlopen(f"{page}/api/v1/packs/demo") as answer:
            alerts = json.load(answer)["alerts"]
        children = psutil.Process(demo.pid).children()
    finally:
        demo.terminate()

    assert demo.wait(60) == 0
    assert {(alert["kind"], alert["cell"]) for alert in alerts} == {("low_capacity", 23), ("imbalance", 7)}
    assert "Cell 23 holds" in out.read_text()
    assert children
    assert not any(child.is_running() for child in children)
    assert list(scratch.iterdir()) == []
