"""python -m benchmarks.estimators DATA: rebuilds the tables and the plot of docs/estimators.md."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.estimators import comparison, papers
from benchmarks.estimators.cells import SUITES, Cell, fitted
from benchmarks.estimators.runs import Run
from cell_agent.estimators import ESTIMATORS

DOCS = Path(__file__).parents[2] / "docs"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def listed(values: Iterable[float], digits: int = 1) -> str:
    return ", ".join(f"{value:.{digits}f}" for value in values)


def comparison_table(data: Path, suites: dict[str, tuple[Cell, list[Run]]]) -> str:
    rows = []
    for title, (cell, runs) in suites.items():
        for n, name in enumerate(ESTIMATORS):
            rmses, inside = comparison.score(fitted(cell, data), cell.capacity_ah, runs, name)
            label = "" if n else f"**{title}** ({len(runs)} logs)"
            rows.append([label, f"`{name}`", *(f"{rmse:.2f}" for rmse in rmses), f"{100 * inside:.0f} %"])
    return table(["logs", "estimator", *comparison.SCENARIOS, "within 2 sigma"], rows)


def papers_table(data: Path) -> str:
    def chen_noise(name: str) -> str:
        return listed((papers.chen_current_noise(name, rate_hz) for rate_hz in (1, 10, 100)), 2)

    def xu_gao_start(name: str) -> str:
        return f"{max(papers.xu_gao_wrong_start(name, *start) for start in papers.XU_GAO_STARTS):.2f}"

    plain, adaptive = ("plain-ekf",), ("rbf-ekf", "aekf")
    apart = papers.xu_gao_series_cells("coulomb")[0]
    experiments = [
        ("Chen: from a guess of 0 % to within 2 points of a true 100 %, s", "100", plain,
         lambda name: f"{papers.chen_unknown_start(name):.0f}"),
        ("Chen: largest shift from current noise of 10 A² at 1, 10, 100 Hz", "0.04", plain, chen_noise),
        ("Chen: largest shift from each wrong parameter group", "3 to 5", plain,
         lambda name: listed(papers.chen_wrong_parameters(name))),
        ("Charkhgard: RMSE on US06, HWFET, LA92 at 25 °C", "3", adaptive,
         lambda name: listed(papers.charkhgard_unseen_logs(data, name))),
        ("Charkhgard: error 150 s after a start at 65 % with a guess of 0 %", "converged", adaptive,
         lambda name: listed(papers.charkhgard_restart(data, name))),
        ("Xu: largest error from 300 s after a start 40 points off", "2", ("pi",),
         lambda name: f"{papers.xu_wrong_start(name)[1]:.1f}"),
        ("Xu and Gao: last error after a start 20 points off, worst of four", "converges", plain,
         xu_gao_start),
        (f"Xu and Gao: distance of two series cells that end {apart:.1f} apart", "told apart", plain,
         lambda name: f"{papers.xu_gao_series_cells(name)[1]:.1f}"),
    ]  # fmt: skip
    identified = f"`fit --method chen`: {papers.chen_identification():.1f}"
    rows = [
        ["Chen: worst parameter of Table III from a pulse test with 1 mV of noise, %", "", identified, ""]
    ]
    for title, claim, names, measure in experiments:
        rows.append([title, claim, "; ".join(f"`{name}`: {measure(name)}" for name in names), measure("ekf")])
    return table(["experiment", "paper", "its method here", "`ekf`"], rows)


def yan_table(data: Path) -> str:
    models = papers.yan_models(data)
    cases = [(title, model, {}) for title, model in models.items()]
    cases.insert(1, ("the same, +10 mV and a guess of 50 %", cases[0][1], {"offset_v": 0.01, "guess": 0.5}))
    rows = []
    for title, model, faults in cases:
        ekf, ukf = (papers.yan_by_temperature(data, model, name, **faults) for name in ("plain-ekf", "ukf"))
        rows.append([title, *(f"{ekf[celsius]:.2f} / {ukf[celsius]:.2f}" for celsius in papers.YAN_LOGS)])
    return table(["model", *(f"{celsius} °C" for celsius in papers.YAN_LOGS)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.estimators", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    data = parser.parse_args().data
    try:
        suites = {title: (cell, cell.runs(data, *patterns)) for title, (cell, patterns) in SUITES.items()}
    except FileNotFoundError as error:
        parser.error(str(error))
    page = DOCS / "estimators.md"
    text = page.read_text(encoding="utf-8")
    tables = {
        "comparison": comparison_table(data, suites),
        "papers": papers_table(data),
        "yan": yan_table(data),
    }
    for name, content in tables.items():
        print(content, end="\n\n")
        text = re.sub(rf"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\1\n{content}\n\n\2", text, flags=re.S)
    page.write_text(text, encoding="utf-8")
    comparison.plot(data, suites, DOCS / "images" / "estimators.png")


if __name__ == "__main__":
    main()
