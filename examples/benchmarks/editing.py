"""How long the server takes to answer an edit of a network of ten stations, with warm workers.

Each edit changes a rate, and sends the whole model as the editor does: it starts the job `analyse`,
and waits for its end. The time of `sanpf solve` on the same file is given beside it.
"""

from __future__ import annotations

import http.client
import json
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from measuring import heading, row, run, sanpf

from sanpf import Network, parameter, save
from sanpf.stations import from_demands, g_network, jackson

EDITS = 40
SIZE = 10


def networks() -> dict[str, Network]:
    """Each has the parameter `edited`. The routing is a ring, with a third of all other links."""
    random, edited = np.random.default_rng(0), parameter("edited", 1.0)
    links = random.random((SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 1 / 3)
    links += np.roll(np.eye(SIZE), 1, axis=1)
    routing = links / links.sum(axis=1, keepdims=True)
    rates = [4 * edited, *range(5, 4 + SIZE)]
    demands = {f"s{k}": {"a": 0.1 + k / 50, "b": 0.3 - k / 50} for k in range(SIZE - 1)}
    return {
        "open Jackson": jackson([0.2] * SIZE, rates, 0.8 * routing, servers=[1, 2] * (SIZE // 2)),
        "closed, 30 customers": jackson(None, rates, routing, customers=[30] + [0] * (SIZE - 1)),
        "G-network": g_network([0.5] * SIZE, rates, 0.6 * routing, 0.2 * routing),
        "BCMP, two classes of 5": from_demands(
            demands, customers={"a": 5, "b": 5}, think={"a": edited, "b": 2}
        ),
    }


def analyse(connection: http.client.HTTPConnection, token: str, model: Any) -> float:
    """The seconds from sending a model to having read its answer."""

    def call(method: str, path: str, body: Any = None) -> Any:
        connection.request(method, path, body, {"Authorization": f"Bearer {token}"})
        return json.load(connection.getresponse())

    start = time.perf_counter()
    job = call("POST", "/api/jobs/analyse", json.dumps({"model": model}).encode())
    answer = call("GET", f"/api/jobs/{job['id']}?wait=30")["result"]
    seconds = time.perf_counter() - start
    assert answer["verdict"]["kind"] == "product-form" and len(answer["stations"]) == SIZE
    return seconds


def main() -> None:
    """Print a row for each network."""
    command = sanpf("serve", "--port", "0", "--no-browser")
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
    ):
        try:
            address = urlsplit(server.stdout.readline().split()[-1])
            token, path = address.fragment.removeprefix("token="), Path(folder, "model.json")
            heading("network", "median ms", "slowest ms", "`sanpf solve` ms")
            for name, network in networks().items():
                save(network, path)
                model, times = json.loads(path.read_text()), []
                connection = http.client.HTTPConnection(address.netloc)
                for edit in range(-4, EDITS):  # the first few warm each worker
                    model["parameters"]["edited"] = 1 + edit / 100
                    times += [analyse(connection, token, model)][: edit >= 0]
                connection.close()
                figures = statistics.median(times), max(times), run(sanpf("solve", path)).seconds
                row([name, *(f"{1000 * seconds:.0f}" for seconds in figures)])
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
