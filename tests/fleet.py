"""A three-node NATS cluster on the files of deploy/nats, and `packwatch worker` as a process."""

import asyncio
import os
import re
import ssl
from pathlib import Path

import trustme

from gateway.config.fleet import FleetSettings
from gateway.mqtt.embedded import nats_server
from gateway.roles.fleet.cluster import Cluster as Client
from tests.servers import Server, free_port, wait_for
from tests.service import START_S, Peer, Running

DEPLOY = Path(__file__).parents[1] / "deploy/nats"
PARTITIONS = 8
PASSWORDS = {user: f"secret-of-{user}" for user in ("worker", "bus-7", "depot", "viewer")}


class Node(Server):
    def __init__(self, folder, route_port, shared):
        folder.mkdir(parents=True)
        port, self.mqtt_port = free_port(), free_port()
        self.name, self.url = folder.name, f"tls://127.0.0.1:{port}"
        example = re.findall(r"^#?(NATS_\w+)=", (DEPLOY / "node.env.example").read_text(), re.MULTILINE)
        own = {"NAME": self.name, "CLIENT_PORT": port, "ROUTE_PORT": route_port, "MQTT_PORT": self.mqtt_port}
        given = shared | own | {"HOST": "127.0.0.1", "STORE_DIR": folder}
        settings = [f"{name}={given[name.removeprefix('NATS_')]}" for name in example]
        super().__init__(["env", *settings, nats_server(), "-c", str(DEPLOY / "nats.conf")], port, folder)


class Cluster:
    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        authority, self.ca_file = trustme.CA(), folder / "ca.pem"
        authority.cert_pem.write_to_path(self.ca_file)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "node.pem")
        ports = [free_port() for _ in range(3)]
        shared = {"CERT_FILE": folder / "node.pem", "KEY_FILE": folder / "node.pem", "CA_FILE": self.ca_file}
        shared |= {f"{user.upper().replace('-', '_')}_PASSWORD": word for user, word in PASSWORDS.items()}
        shared["ROUTES"] = f"[{','.join(f'nats://127.0.0.1:{port}' for port in ports)}]"
        self.nodes = [Node(folder / f"nats-{n}", port, shared) for n, port in enumerate(ports, start=1)]

    def __enter__(self):
        try:
            for node in self.nodes:
                node.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        for node in self.nodes:
            if node.process:
                node.stop(kill=True)

    def tls(self):
        return ssl.create_default_context(cafile=self.ca_file)

    def peer(self, user, *subscriptions, node=None):
        """As behind a load balancer, it reconnects to a node that is up."""

        def move_on(client, *_):
            if alive := [node for node in self.nodes if node.process.poll() is None]:
                client._port = alive[0].mqtt_port

        url = f"mqtts://127.0.0.1:{(node or self.nodes[0]).mqtt_port}"
        peer = Peer(url, *subscriptions, login=(user, PASSWORDS[user]), tls=self.tls())
        peer.client.on_disconnect = peer.client.on_connect_fail = move_on
        return peer

    def worker(self, folder, influxdb, database, *flags, password=PASSWORDS["worker"]):
        own = ["--nats", ",".join(node.url for node in self.nodes), "--nats-ca-file", self.ca_file]
        own += ["--nats-username", "worker", "--influx-url", influxdb.url, "--influx-database", database]
        return Worker(folder, *own, *flags, env=os.environ | {"PACKWATCH_NATS_PASSWORD": password})

    def ask(self, question):
        """Runs an async function of a connected `Client`, and returns its answer."""
        password_file = self.ca_file.with_name("password")
        password_file.write_text(PASSWORDS["worker"])
        settings = FleetSettings(
            nats=[node.url for node in self.nodes],
            nats_username="worker",
            nats_password_file=password_file,
            nats_ca_file=self.ca_file,
        )

        async def connected():
            client = Client(settings)
            await client.connect()
            try:
                return await question(client)
            finally:
                await client.close()

        return asyncio.run(connected())


class Worker(Running):
    def __init__(self, folder, *flags, env):
        super().__init__(folder, env=env)
        self.command = ["worker", "--http-port", self.page_url.rpartition(":")[2], *map(str, flags)]

    def wait_ready(self):
        def ready():
            assert self.process.poll() is None, self.log
            return re.search(r"ready: worker (\S+),", self.out)

        self.name = wait_for(ready, "the ready line", START_S)[1]
        return self

    def partitions(self):
        """Those that it has restored and works on."""
        return {int(name.partition(":")[2]) for name in self.metrics() if name.startswith("partition_lag")}

    def has_saved(self):
        """All that it has seen in its streams."""
        return not any(
            count for name, count in self.metrics().items() if name.startswith("partition_unsaved")
        )
