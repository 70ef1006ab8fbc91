"""Grafana's alert rules. They pass on packwatch's verdict, so that thresholds live in one place."""

from typing import Any

from grafana_foundation_sdk.builders import alerting
from grafana_foundation_sdk.models.alerting import RelativeTimeRange

from gateway.tools.grafana.panels import Query, raw

GROUP = "packwatch"
LOOK_BACK_S = 86_400
"""A pack that falls silent keeps its alert for this long."""
WORST = (
    'SELECT max("level") FROM (SELECT last("notify_level") AS "level" FROM "open_alert" WHERE $timeFilter '
    'GROUP BY "pack", "cell", "kind", "severity") WHERE $timeFilter GROUP BY "pack"'
)
"""Of the alerts that nobody has acknowledged or silenced."""
RECENT_REPORTS = (
    'SELECT moving_average(count("severity"), 3) + cumulative_sum(count("retired")) FROM "pack" '
    'WHERE $timeFilter GROUP BY time(10m), "pack" fill(0)'
)
"""The last ten minutes have only begun, so it takes three such bins to tell silence. Retiring is none."""


def rules(datasource_uid: str, folder_uid: str, silent_rule: bool = False) -> list[Any]:
    """The SDK's model of each rule."""
    look_back = RelativeTimeRange(LOOK_BACK_S, 0)

    def rule(name: str, state: str, severity: str, influxql: str, test: str, *bounds: float) -> alerting.Rule:
        condition = {"evaluator": {"type": test, "params": bounds}}
        steps: dict[str, tuple[str, Query]] = {
            "A": (datasource_uid, raw(influxql)),
            "B": ("__expr__", Query(refId="B", type="reduce", expression="A", reducer="last")),
            "C": ("__expr__", Query(refId="C", type="threshold", expression="B", conditions=[condition])),
        }
        queries: list[Any] = [
            alerting.Query(step).datasource_uid(source).model(model).relative_time_range(look_back)
            for step, (source, model) in steps.items()
        ]
        # `.Labels` and not `$labels`: a provisioning file would take that for an environment variable.
        summary = f"Pack {{{{ .Labels.pack }}}} {state}."
        return (
            alerting.Rule(f"A pack {state}")
            .uid(f"packwatch-{name}")
            .folder_uid(folder_uid)
            .rule_group(GROUP)
            .org_id(1)
            .queries(queries)
            .condition("C")
            .for_val("0s")
            .no_data_state("OK")
            .exec_err_state("Error")
            .labels({"severity": severity})
            .annotations({"summary": summary, "description": "The fleet dashboard says what to do."})
        )

    return [
        rule("critical", "has a critical alert", "critical", WORST, "gt", 2.5).build(),
        rule("warning", "has a warning", "warning", WORST, "within_range", 1.5, 2.5).build(),
        # Paused by default, because a parked vehicle is silent and well.
        rule("silent", "has gone silent", "warning", RECENT_REPORTS, "lt", 0.1)
        .is_paused(not silent_rule)
        .build(),
    ]
