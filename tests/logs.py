"""Writes samples as a native log, and runs the command line."""

import numpy as np
from click.testing import CliRunner

from gateway.cli.main import cli


def write_log(path, samples):
    cells = range(1, samples.cells + 1)
    header = ["time_s", "current_a", *(f"cell_{n}_v" for n in cells), *(f"cell_{n}_c" for n in cells)]
    table = np.column_stack((samples.time_s, samples.current_a, samples.voltage_v, samples.temperature_c))
    np.savetxt(path, table, fmt="%.4f", delimiter=",", header=",".join(header), comments="")
    return path


def packwatch(*arguments):
    """In this process. An exception that would be a traceback fails the test."""
    return CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)
