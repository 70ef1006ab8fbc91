"""For tests of commands and notifications: packs without a broker, and servers that stand for a phone."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from gateway.config.load import load_config
from gateway.pack.commands import Dispatcher, Outcome
from gateway.pack.registry import Registry
from gateway.pack.stages import WHOLE
from gateway.store.codec import decode_state, encode_state
from gateway.wire import topics
from gateway.wire.commands import Request, encode_command, new_command
from gateway.wire.events import Notice
from gateway.wire.forwarded import encode_forwarded
from gateway.wire.message import Message

TOKEN = "a-token-of-the-tests"
NOW_S = 1_800_000_000.0


def signed(pack, action, now_s=NOW_S, token=TOKEN, **request):
    return encode_command(new_command(pack, Request(action=action, **request), now_s), token)


def hot(temperature_c, start_s, rows=12, cells=4):
    """A resting pack whose second cell has that temperature, as sample messages 10 s apart."""
    temperatures_c = [25, temperature_c, *[25] * (cells - 2)]
    sample = {"current_a": 0, "voltages_v": [3.7] * cells, "temperatures_c": temperatures_c}
    return [sample | {"time": start_s + 10 * row} for row in range(rows)]


class Watched:
    """A registry with a clock that the test moves. `results` lists all that its packs have led to."""

    def __init__(self, stage=WHOLE, **keys):
        self._new = lambda: Registry(load_config(None, keys), stage)
        self.packs, self.results, self.now_s = self._new(), [], NOW_S

    def send(self, samples, pack="car"):
        if isinstance(samples, list):
            self.packs.receive(pack, topics.SAMPLES, Message("", json.dumps(samples).encode(), self.now_s))
        else:
            self.packs.add(pack, samples)
        self.results += self.packs.advance(self.now_s)

    def forward(self, *results, pack="car"):
        self.packs.receive(pack, topics.FORWARDED, Message("", encode_forwarded(pack, results), self.now_s))
        self.results += self.packs.advance(self.now_s)

    def give(self, action, pack="car", **request):
        return self.deliver(signed(pack, action, self.now_s, **request), pack)

    def deliver(self, payload, pack="car", token=TOKEN, **message):
        """Returns the answer, if there is one."""
        dispatcher, outcome = Dispatcher(self.packs, token), Outcome()
        dispatcher.receive(pack, Message("", payload, self.now_s, **message), outcome)
        for step in outcome.onward:
            dispatcher.receive(
                step.pack, Message("", dispatcher.signed(step, self.now_s), self.now_s), outcome
            )
        self.results += outcome.results
        return outcome.answers[0] if outcome.answers else None

    def wait(self, seconds, listening_s=1e9):
        self.now_s += seconds
        self.results += self.packs.tick(self.now_s, listening_s)

    def restart(self):
        saved = {name: encode_state(pack.state()) for name, pack in self.packs.by_name.items()}
        self.packs = self._new()
        for name, state in saved.items():
            with self.packs.resuming(name, is_checkpoint=True) as pack:
                pack.restore(decode_state(state))

    def of(self, kind, pack="car"):
        return [result for name, result in self.results if name == pack and isinstance(result, kind)]

    def news(self):
        """What would be told since the last call, as the change and the alert's severity."""
        notices = [
            one for one in self.of(Notice) if not one.mark and one.change not in ("restated", "marked")
        ]
        self.results.clear()
        return [(notice.change, notice.alert.severity) for notice in notices]


class _Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        message, status = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.server.status
        self.server.tries += 1
        if status == 200:
            self.server.messages.append(message)
        self.send_response(status)
        self.end_headers()
        self.wfile.write(f"A server may quote {self.path}".encode())

    def log_message(self, *line):
        pass


@contextmanager
def phone():
    """A web hook. It answers with its `status`, and lists what it took in `messages`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Hook) as server:
        server.status, server.tries, server.messages = 200, 0, []
        server.url = f"json://127.0.0.1:{server.server_port}/s3cret-path"
        server.titles = lambda: [message["title"] for message in server.messages]
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield server
        finally:
            server.shutdown()
