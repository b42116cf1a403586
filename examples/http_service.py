"""Predict clicks over HTTP, and learn from those that are reported. A request is a dict, hashed into 2^20 columns.

It starts a server on this machine's loopback address, plays some simulated visitors against it, and stops.

    POST /decide  {"key": "view-17", "features": {"site": "news", "advert": "shoes"}}  gives  {"chance": 0.12}
    POST /report  {"key": "view-17"}
"""

import json
import tempfile
import threading
from datetime import timedelta
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy.special import expit
from sklearn.feature_extraction import FeatureHasher

import ftdrl

COLUMNS = 2**20
LARGEST_REQUEST = 100_000
HASHER = FeatureHasher(COLUMNS)


def click_service(path):
    """Only clicks are reported. Each view is learned as no click at once, and a click corrects that."""
    w, b, a, y = cp.Variable(COLUMNS), cp.Variable(), cp.Parameter(COLUMNS), cp.Parameter()
    return ftdrl.Service(
        path,
        ftdrl.FTDRL(ftdrl.Euclidean([w, b]), "adaptive"),
        ftdrl.Template(cp.logistic(-y * (a @ w + b)), [a, y]),
        score=ftdrl.Template(a @ w + b, [a]),
        window=timedelta(hours=1),
        silence=-1,
        correction=ftdrl.Template(-(a @ w + b), [a]),
    )


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        try:
            length = int(self.headers.get("Content-Length", 0))
            if not 0 < length <= LARGEST_REQUEST:
                raise ValueError(f"the request must have from 1 to {LARGEST_REQUEST} bytes")
            self.reply(*self.answer(json.loads(self.rfile.read(length))))
        except (ftdrl.FtdrlError, ValueError, TypeError, KeyError, AttributeError) as error:
            self.reply(400, {"error": f"{type(error).__name__}: {error}"})

    def answer(self, request):
        service = self.server.service
        if self.path == "/decide":
            score = service.decide(request["key"], HASHER.transform([request["features"]]))
            return 200, {"chance": float(expit(score))}
        if self.path == "/report":
            service.report(request["key"], +1)
            return 200, {}
        return 404, {"error": "The paths are /decide and /report."}

    def reply(self, status, content):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())

    def log_message(self, *_):
        """Keep the output to the results."""


def post(address, path, **content):
    connection = HTTPConnection(*address)
    connection.request("POST", path, json.dumps(content))
    answer = json.loads(connection.getresponse().read())
    connection.close()
    return answer


def play_visitors(address, count=1000):
    """A click is reported twenty views after its own."""
    rng = np.random.default_rng(0)
    sites, adverts = rng.integers(10, size=(2, count))
    appeal = rng.normal(size=(2, 10))
    clicks = rng.random(count) < expit(appeal[0, sites] + appeal[1, adverts] - 1.5)
    chances = []
    for view in range(count):
        features = {"site": f"site {sites[view]}", "advert": f"advert {adverts[view]}"}
        chances.append(post(address, "/decide", key=f"view-{view}", features=features)["chance"])
        if view >= 20 and clicks[view - 20]:
            post(address, "/report", key=f"view-{view - 20}")
    for name, guess in (("Served", np.array(chances)), ("The best constant", clicks.mean())):
        print(f"{name}: log loss {-np.log(np.where(clicks, guess, 1 - guess)).mean():.3f}")
    print(post(address, "/report", key="view-none"))


with tempfile.TemporaryDirectory() as folder, click_service(Path(folder) / "clicks.db") as clicks_service:
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.service = clicks_service
        threading.Thread(target=server.serve_forever, daemon=True).start()
        play_visitors(server.server_address)
        server.shutdown()
    print(f"{len(clicks_service.pending)} views may still be clicked.")
