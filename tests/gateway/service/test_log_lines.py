import logging

from gateway.service.log_lines import RateLimit


def test_a_flood_is_cut_short_and_counted_without_hiding_other_lines():
    limit, shown = RateLimit(), []
    for time_s, kind in [*((n / 100, "flood") for n in range(1000)), (20, "other"), (61, "flood")]:
        record = logging.makeLogRecord(
            {"msg": "%s", "args": (f"{kind} 100%",), "created": time_s, "kind": kind}
        )
        if limit.filter(record):
            shown.append(record.getMessage())
    assert shown == [
        *["flood 100%"] * 4,
        "flood 100% (More such lines are left out for a minute.)",
        "other 100%",
        "flood 100% (995 such lines were left out.)",
    ]
