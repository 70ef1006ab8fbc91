import numpy as np
import pytest

from gateway.config.model import Config
from gateway.sources.open import open_log
from gateway.sources.tables import plain_numbers as module
from gateway.sources.tables import rows
from gateway.sources.tables.plain_numbers import plain_numbers
from tests.service import simulated, write_log

pytest.importorskip("numba")


@pytest.mark.parametrize(("delimiter", "point"), [(",", "."), (";", ","), ("\t", ".")])
def test_numbers_are_those_of_float_to_the_last_bit(delimiter, point):
    chance = np.random.default_rng(0)
    drawn = [f"{chance.normal() * 10 ** chance.integers(7):.{chance.integers(8)}f}" for _ in range(2000)]
    words = [*drawn, "-0", "-0.0", ".5", "5.", "007", "999999999999999", ".000000000000001"]
    lines = [delimiter.join(["ü 1-2", word.replace(".", point), "1", "1" * 40]) for word in words]
    table = plain_numbers(lines, delimiter, point, [2, 1, 1])
    assert table.tobytes() == np.array([[1, float(word), float(word)] for word in words]).tobytes()


@pytest.mark.parametrize(
    "line", ["1,", "1", "1,-", "1,.", "1,1e3", "1, 2", "1,+2", "1,2-", "1,--2", "1,.-2", "1,1.2.3", "1,nan",
             "1,٣", '"a,1,b",2', "1,1234567890123456", "1,2\n1,2"]
)  # fmt: skip
def test_anything_else_is_left_to_the_other_parsers(line):
    assert plain_numbers(["1,2", line], ",", ".", [1]) is None


def test_a_long_log_reads_as_a_short_one_does(tmp_path, monkeypatch):
    samples = simulated(300)
    samples.temperature_c.round(1, out=samples.temperature_c)
    path, tables = write_log(tmp_path / "log.csv", samples), []

    def read():
        blocks = open_log([path], Config().for_log())
        return [
            np.column_stack((b.time_s, b.current_a, b.voltage_v, b.temperature_c)).tobytes() for b in blocks
        ]

    by_numpy = read()
    monkeypatch.setattr(rows, "LONG_LOG_LINES", 0)
    monkeypatch.setattr(
        module, "plain_numbers", lambda *given: tables.append(plain_numbers(*given)) or tables[-1]
    )
    assert read() == by_numpy
    assert tables[-1] is not None
