"""A webhook's receiving end, on loopback, and records to send to it."""

import json
import threading
from collections import namedtuple
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

Request = namedtuple("Request", "path headers body")


def record(name, status="open", summary="Traffic is up", **changes):
    """A row of the incidents table."""
    times = {"window_start": 60, "start": 30, "end": None} if status == "open" else {"window_start": 300, "end": 90}
    place = {"scope": "destination", "origin": None, "destination": "/world", "start": 30}
    counts = {"observed": 90, "expected": 30.0}
    return {"id": name, "status": status, "kind": "surge", "summary": summary} | place | times | counts | changes


@contextmanager
def receiver(*statuses, gate=None, answer=lambda body: 200, seen=None, port=0, retry_after=None):
    """Gives its URL and the bodies that it accepted.

    It adds each `Request` to `seen` as it comes, and waits for any `gate`. It first answers with `statuses`, and then
    with what `answer` makes of the body.
    """
    bodies, answers = [], list(statuses)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if seen is not None:
                seen.append(Request(self.path, self.headers, body))
            if gate:
                gate.wait(60)
            status = answers.pop(0) if answers else answer(body)
            if status < 300:
                bodies.append(body)
            with suppress(ConnectionError):  # The sender may have been killed.
                self.send_response(status)
                self.send_header("Location", "/elsewhere")
                if retry_after:
                    self.send_header("Retry-After", retry_after)
                self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/secret", bodies
        finally:
            server.shutdown()


def keys(requests):
    return [request.headers["Idempotency-Key"] for request in requests]
