"""The streams and buckets on the cluster: their names, and their creation by whichever worker comes first."""

from typing import Any

from gateway.errors import ConfigError
from gateway.roles.fleet.cluster import Cluster, NotFoundError, Stored

VERSION = 1
REPLICAS = 3
LEASES, CHECKPOINTS = "packwatch-leases", "packwatch-checkpoints"
LEASE_S = 12
"""Longer than JetStream takes to elect a leader, which is up to 9 s."""
PARTITIONS_PROBE = "packwatch._partitions"
MQTT_STREAM, MQTT_PREFIX = "$MQTT_msgs", "$MQTT.msgs."
"""Where nats-server stores a message of QoS 1 or 2 before it acknowledges it."""
SECOND = 10**9


def stream_of(partition: int) -> str:
    return f"packwatch-samples-{partition}"


def address_of(message: Stored) -> tuple[str, str] | None:
    """The pack and the topic's leaf, or None for a copy that is to be skipped.

    The server hands an MQTT message straight to a stream without waiting for it, so that copy is lost if the
    stream is electing a leader. For QoS 1 and 2 only the copy that came by way of `MQTT_STREAM` counts.
    The price is that such a message is stored twice.
    """
    subject = message.subject.removeprefix(MQTT_PREFIX)
    if subject == message.subject and message.headers.get("Nmqtt-Pub", "0") != "0":
        return None
    _, _, pack, *leaf = subject.split(".")
    return pack, "/".join(leaf)


async def prepare(cluster: Cluster, retention_h: float) -> int:
    """Create what is missing, and return the number of partitions."""
    count = (await cluster.mapped(PARTITIONS_PROBE) or "").rpartition(".")[2]
    if not (count.isdecimal() and int(count)):
        raise ConfigError(
            "This cluster does not partition samples for this user. Its account needs the mappings of "
            "deploy/nats/nats.conf; see docs/fleet.md."
        )
    marks = {"packwatch.version": str(VERSION), "packwatch.partitions": count}
    _check((await _ensure_bucket(cluster, CHECKPOINTS, metadata=marks)).get("metadata", {}), count)
    await _ensure_bucket(cluster, LEASES, max_age=LEASE_S * SECOND)
    await ensure_stream(cluster, MQTT_STREAM, subjects=[f"{MQTT_PREFIX}>"], retention="interest")
    for partition in range(int(count)):
        await _ensure_partition(cluster, partition, retention_h)
    return int(count)


def _check(marks: dict[str, str], count: str) -> None:
    if (version := marks.get("packwatch.version")) != str(VERSION):
        raise ConfigError(
            f"The bucket {CHECKPOINTS} has layout version {version}, and this release knows {VERSION}."
        )
    if (created := marks.get("packwatch.partitions")) != count:
        raise ConfigError(
            f"The cluster's config has {count} partitions, but its streams were created for {created}. "
            f"Packs would part from their checkpoints, so set it back to {created}."
        )


async def _ensure_partition(cluster: Cluster, partition: int, retention_h: float) -> None:
    name, subjects = stream_of(partition), f"fleet.{partition}.>"
    feed = {"name": name, "deliver_subject": f"_packwatch.feed.{partition}"}
    try:
        await cluster.api(f"CONSUMER.INFO.{MQTT_STREAM}.{name}")
    except NotFoundError:
        flow = {"ack_policy": "flow_control", "flow_control": True, "idle_heartbeat": SECOND}
        consumer = feed | flow | {"durable_name": name, "filter_subject": MQTT_PREFIX + subjects}
        await cluster.api(f"CONSUMER.CREATE.{MQTT_STREAM}.{name}", stream_name=MQTT_STREAM, config=consumer)
    await ensure_stream(
        cluster,
        name,
        subjects=[subjects],
        sources=[{"name": MQTT_STREAM, "consumer": feed}],
        max_age=round(retention_h * 3600) * SECOND,
        allow_direct=True,
    )


async def _ensure_bucket(cluster: Cluster, name: str, **settings: Any) -> dict[str, Any]:
    """A key-value bucket is a stream of this shape."""
    shape = {"max_msgs_per_subject": 1, "discard": "new", "deny_delete": True, "allow_rollup_hdrs": True}
    subjects = [f"$KV.{name}.>"]
    return await ensure_stream(
        cluster, f"KV_{name}", subjects=subjects, allow_direct=True, **shape, **settings
    )


async def ensure_stream(cluster: Cluster, name: str, **settings: Any) -> dict[str, Any]:
    """Returns its config. One that exists is left as its operator has it."""
    try:
        answer = await cluster.api(f"STREAM.INFO.{name}")
    except NotFoundError:
        answer = await cluster.api(f"STREAM.CREATE.{name}", name=name, num_replicas=REPLICAS, **settings)
    return dict(answer["config"])
