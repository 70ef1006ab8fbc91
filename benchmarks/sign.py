"""How often real logs, and pieces of them, show the current's sign: python -m benchmarks.sign DATA"""

import sys
from collections import Counter, defaultdict
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from gateway.config.log import LogSettings
from gateway.signals.course import Course
from gateway.signals.sign import sign_evidence
from gateway.sources.open import open_log

SEED = 2
SPANS_S = {"10 min": 600, "1 h": 3600, "6 h": 21600}
OFFSET_SHARE = 0.01
"""Every other piece gets a sensor offset of this share of the log's highest usual current."""
OUTCOMES = {1: "right", 0: "undecided", -1: "wrong"}


def main(data: Path) -> None:
    random = np.random.default_rng(SEED)
    logs = [("cells", path, "charge", 4) for path in sorted(data.glob("cells/**/*.csv.gz"))]
    logs += [("packs", path, "discharge", 100) for path in sorted(data.glob("packs/road-cars/*.zip"))]
    logs += [("packs", data / "packs/home-lfp/cell-logger.dat.example", "charge", 100)]
    counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for kind, path, positive, pieces in logs:
        log = open_log([path], LogSettings(column={"soc_ref": "none"}, current_positive=positive))
        counts[kind, "whole"][{positive: "right", None: "undecided"}.get(log.sign_shown, "wrong")] += 1
        course = Course.of(log.read_all()[0])
        offset_a = OFFSET_SHARE * np.nanpercentile(np.abs(course.current_a), 99)
        for span, span_s in SPANS_S.items():
            for piece in range(pieces):
                start = random.integers(len(course))
                stop = start + np.searchsorted(course.time_s[start:], course.time_s[start] + span_s)
                part = Course(*(getattr(course, field.name)[start:stop] for field in fields(course)))
                part = replace(part, current_a=part.current_a + piece % 2 * random.choice([-1, 1]) * offset_a)
                counts[kind, span][OUTCOMES[sign_evidence(part).verdict]] += 1
    for (kind, span), own in counts.items():
        print(
            f"{kind:6}{span:8}", *(f"{outcome} {own[outcome]:4}" for outcome in OUTCOMES.values()), sep="  "
        )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
