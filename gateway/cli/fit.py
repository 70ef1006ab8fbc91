"""`packwatch fit`: from a pack's log, or from tests of one cell, to a cell file."""

import math
import shlex
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import get_args

import click
from rich.table import Table

from cell_agent.identification.anchoring import NoAnchorError
from cell_agent.identification.fit import Fit, Method, fit_cell
from cell_agent.library import check_replaceable, save_cell
from gateway.cli.grouped_help import GroupedCommand
from gateway.cli.options import config_options
from gateway.cli.terminal import progress_bar, results, warn
from gateway.config.log import LogSettings
from gateway.config.model import Config
from gateway.errors import ConfigError
from gateway.signals.plausibility import CHAMBER_C
from gateway.sources.open import open_log
from gateway.tools.fitting.learned import learn_from_pack, learn_from_tests
from gateway.tools.fitting.logs import read_cell_logs
from gateway.tools.fitting.page import write_fit_page

PACK_KEYS = ("cell", "parallel", "layout")
NO_CAPACITY = "give the cell's capacity at a slow rate, above 0, as in --capacity-ah 2.9"


def _temperatures(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, float]:
    temperatures_c = {}
    for text in texts:
        pattern, _, number = text.rpartition("=")
        try:
            celsius = float(number)
        except ValueError:
            celsius = math.nan
        if not CHAMBER_C[0] <= celsius <= CHAMBER_C[1]:
            raise click.BadParameter(
                f"expected a log's name and degrees Celsius, as in cold.csv=-10, got {text!r}"
            )
        temperatures_c[pattern or "*"] = celsius
    return temperatures_c


@click.command(cls=GroupedCommand, common=("cell", "parallel"))
@click.argument("logs", nargs=-1, required=True, type=Path, metavar="LOG...")
@click.option("--capacity-ah", type=float, metavar="AH",
              help="One cell's capacity: by its nameplate, or for tests at a slow rate.")  # fmt: skip
@click.option("-o", "--output", type=Path, default="cell.json", show_default=True, metavar="FILE",
              help="The cell file to write. The charts go beside it, as .html.")  # fmt: skip
@click.option(
    "--source", default="", metavar="TEXT", help="Where the logs come from, to be kept in the file."
)
@click.option("--method", type=click.Choice(get_args(Method)), default="tables", show_default=True,
              help="yan and chen follow those papers, for comparison: see docs/estimators.md.")  # fmt: skip
@click.option("--generic", is_flag=True,
              help="Widen the uncertainty, for use on other makes of this chemistry.")  # fmt: skip
@click.option("--log-temperature-c", metavar="[LOG=]DEGREES", multiple=True, callback=_temperatures,
              help="The temperature of a log, or of all. LOG is its name, and may hold a *.")  # fmt: skip
@config_options(LogSettings, *PACK_KEYS)
def command(
    config: Config,
    logs: tuple[Path, ...],
    capacity_ah: float | None,
    output: Path,
    source: str,
    method: Method,
    generic: bool,
    log_temperature_c: dict[str, float],
) -> None:
    """Fit a cell model to a pack's log, or to tests of one cell.

    From a pack's log it writes what the service would learn, for a sister pack to start from. Tests may be
    any mix of slow discharges and charges, pulse tests and drive cycles, at one temperature or many. Their
    SOC comes from a soc_ref column, or is counted from full or empty.
    """
    capacity_ah = config.capacity_ah if capacity_ah is None else capacity_ah
    if capacity_ah is not None and not 0 < capacity_ah < math.inf:
        raise ConfigError(NO_CAPACITY)
    page = _check_output(output, logs)
    settings = config.model_copy(update={"capacity_ah": capacity_ah})
    with progress_bar("Fitting") as progress:
        fit = _fit(logs, settings, log_temperature_c, method, progress)
    size = ["--capacity-ah", str(capacity_ah)] if capacity_ah else []
    words = ["packwatch", "fit", *fit.model.provenance.logs, *size]
    words += [f"--log-temperature-c={log}={celsius:g}" for log, celsius in log_temperature_c.items()]
    words += [*_other_flags(config, method, generic), "-o", output.name]
    provenance = fit.model.provenance.replace(source=source, command=shlex.join(words))
    fit = replace(fit, model=(model := fit.model.replace(name=output.stem, provenance=provenance)))
    save_cell(model.replace(uncertainty=model.uncertainty.widened()) if generic else model, output)
    write_fit_page(page, fit)
    _print(fit)
    use = ["--cell", str(output)]
    if not fit.logs:  # a learned file lacks the nameplate, against which health is measured
        use += size + ["--parallel", str(settings.cells_in_parallel)] * (settings.cells_in_parallel > 1)
    results.print(f"Wrote {output} and {page}. Use the model with {shlex.join(use)}")


def _fit(
    paths: tuple[Path, ...],
    settings: Config,
    temperatures_c: dict[str, float],
    method: Method,
    progress: Callable[[float], None],
) -> Fit:
    if open_log(paths[:1], settings).cells > 1:
        if method != "tables" or temperatures_c:
            raise ConfigError("--method and --log-temperature-c are for tests of one cell, not a pack's log")
        model = learn_from_pack(log := open_log(paths, settings), settings, progress)
        provenance = model.provenance.replace(logs=tuple(path.name for path in paths))
        warnings = [*log.warnings, *log.losses()]
        return Fit(model.replace(provenance=provenance), [], warnings, list(provenance.notes))
    if (capacity_ah := settings.capacity_ah) is None:
        raise ConfigError(NO_CAPACITY)
    tests = read_cell_logs(paths, settings, capacity_ah, temperatures_c, warn)
    try:
        return fit_cell(tests, capacity_ah, progress=progress, method=method)
    except NoAnchorError:
        if method != "tables":
            raise
    model = learn_from_tests(tests, settings)
    return Fit(model, [], [], list(model.provenance.notes))


def _other_flags(config: Config, method: Method, generic: bool) -> list[str]:
    """Those that shape the model, so that the file tells how to make it again."""
    flags = ["--generic"] * generic + ["--method", method] * (method != "tables")
    keys = {*LogSettings.model_fields, *PACK_KEYS}
    for key, value in config.model_dump(include=keys, exclude_defaults=True).items():
        pairs = value.items() if isinstance(value, dict) else [(None, value)]
        for role, part in pairs:
            text = ",".join(map(str, part)) if isinstance(part, tuple) else str(part)
            flags += [f"--{key.replace('_', '-')}", f"{role}={text}" if role else text]
    return flags


def _check_output(output: Path, logs: tuple[Path, ...]) -> Path:
    """Refuse before the work is done. Returns the path of the page."""
    if output.is_dir() or output.suffix.lower() != ".json":
        raise ConfigError(f"-o {output}: name a file that ends in .json")
    if output.resolve() in {log.resolve() for log in logs}:
        raise ConfigError(f"-o {output} would overwrite one of the logs")
    check_replaceable(output)
    output.parent.mkdir(parents=True, exist_ok=True)
    return output.with_suffix(".html")


def _print(fit: Fit) -> None:
    table = Table(box=None, pad_edge=False)
    table.add_column("log", overflow="fold")
    for heading in ("°C", "SOC %", "RMS mV", "median mV", "SOC shift"):
        table.add_column(heading, justify="right", no_wrap=True)
    for log in fit.logs:
        table.add_row(
            log.name,
            f"{round(log.temperature_c)}",
            f"{round(100 * log.soc.min())} to {round(100 * log.soc.max())}",
            f"{1000 * log.rms_error_v:.1f}",
            f"{1000 * log.median_error_v:.1f}",
            f"{100 * log.soc_shift:.1f}",
        )
    if fit.logs:
        results.print(table)
    for text in fit.warnings:
        warn(text)
    for text in fit.notes:
        results.print(text)
