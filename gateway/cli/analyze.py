"""`packwatch analyze`."""

import gc
from pathlib import Path

import click

from gateway.cli.grouped_help import GroupedCommand
from gateway.cli.options import config_options
from gateway.cli.terminal import progress_bar, remarks, results, warn
from gateway.config.log import LogSettings
from gateway.config.model import Config
from gateway.config.pack import PackSettings


@click.command(
    cls=GroupedCommand, common=("cell", "capacity_ah", "parallel", "current_positive", "column", "dbc")
)
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=Path)
@click.option("-o", "--output", metavar="DIR", required=True, type=Path, help="The folder for the results.")
@config_options(PackSettings, LogSettings, "pack", "can_channel", "sample_interval_s")
def command(config: Config, logs: tuple[Path, ...], output: Path) -> None:
    """Analyse a pack log: each cell's SOC, and which cell is weak or out of balance.

    Several files, a folder or a zip are read as one log. DIR gets report.html, summary.json, soc.csv and
    soc_sigma.csv.

    \b
    packwatch analyze drive.csv --capacity-ah 120 -o results
    """
    gc.disable()  # what the imports make stays to the end, so collecting would find nothing
    from gateway.cli.findings import final_state, findings, verdict_lines
    from gateway.pack.rehearsal import acts_for
    from gateway.service.compiling import load_kernels
    from gateway.sources.open import open_log
    from gateway.tools.analysis.analysis import Analysis
    from gateway.tools.analysis.facts import facts
    from gateway.tools.analysis.files import write_analysis

    gc.freeze()
    gc.enable()
    settings = config.for_log()
    log = open_log(logs, settings)
    for line in log.detected:
        remarks.print(f"  {line}", style="dim")
    load_kernels(acts_for(settings), remarks.print)
    analysis = Analysis(log, settings)
    with progress_bar("Analysing") as progress:
        damage = write_analysis(analysis, config.pack or logs[0].name, output, progress)

    for line in [*log.losses(), *(f"{label}: {count:,}" for label, count in analysis.counts.items())]:
        remarks.print(f"  {line}", style="dim")
    results.print(*verdict_lines(analysis.final.verdict), sep="\n")
    results.print()
    if table := findings(analysis):
        results.print(table, soft_wrap=False)
        results.print()
    for name, fact in (facts(analysis) | {"At the end": final_state(analysis)}).items():
        results.print(f"{name + ':':<12}{fact}")
    if account := analysis.final.model:
        for name, sentences in (("Learned:", account.learned), ("Not yet:", account.unknown)):
            for number, sentence in enumerate(sentences):
                results.print(f"{name * (not number):<12}{sentence}")
    results.print(f"\nThe report is {output / 'report.html'}")
    for warning in analysis.warnings:
        warn(warning)
    if damage:
        raise click.exceptions.Exit(1)
