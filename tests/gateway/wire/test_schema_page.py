import re
from pathlib import Path

from gateway.wire.line_protocol import lines_of
from tests.results import alert, report

PAGE = Path(__file__).parents[3] / "docs/influxdb.md"


def test_the_page_lists_exactly_the_fields_that_are_written():
    for line in (lines_of("a", report(cells=1)) + lines_of("a", alert())).splitlines():
        series, _, fields = line.partition(" ")
        section = PAGE.read_text().split(f"### `{series.partition(',')[0]}`")[1].split("\n#")[0]
        first_column = " ".join(re.findall(r"^\| (`[^|]*)", section, re.MULTILINE))
        assert set(re.findall(r"\w+", first_column)) == set(re.findall(r"(\w+)=", fields))
