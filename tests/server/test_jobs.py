"""Jobs, their limits, and the failures of workers."""

import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest
from pytest import approx

from tests.chains import EXAMPLES
from tests.server.models import ENDLESS, document, line
from tests.server.running import serving


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """One worker, in a folder whose files would break any Python that imported them."""
    folder = tmp_path_factory.mktemp("models")
    for name in ("queue.py", "random.py"):
        (folder / name).write_text("raise SystemExit(1)")
    arguments = (EXAMPLES / "triggers.py", "--workers", 1, "--queue", 1, "--memory", 300)
    with serving(*arguments, environment={"SANPF_TOKEN": "a&b#c"}, cwd=folder) as served:
        yield served


def under_way(server):
    job = server.start("sweep", **ENDLESS)
    server.until(job, lambda status: (status["progress"] or {}).get("done"))
    return job


def still_answers(server):
    return server.ask("solve", line())["results"]["mean(q0)"] == approx(1)


def test_the_token_and_the_model_of_the_command_line(small):
    assert small.token == "a&b#c"
    start = small.http.get("/api/examples").json()["start"]
    body = small.http.get(f"/api/examples/{start}").json()
    assert small.ask("solve", **body)["results"]["customers_q1"] == approx(1 / 3)


def test_twenty_clients_at_once_each_get_their_own_answer(server):
    def client(number):
        model = line((number + 1) / 21, [1])
        with httpx.Client(
            base_url=server.url, headers=server.headers, timeout=120, trust_env=False, verify=False
        ) as own:
            if number % 2:
                return own.post("/api/solve", json={"model": model}).json()
            job = own.post("/api/jobs/solve", json={"model": model}).json()
            while job["state"] in ("queued", "running"):
                job = own.get(f"/api/jobs/{job['id']}?wait=30").json()
            return job["result"]

    with ThreadPoolExecutor(20) as clients:
        means = [answer["results"]["mean(q0)"] for answer in clients.map(client, range(20))]
    assert means == approx([k / (21 - k) for k in range(1, 21)])


def test_a_job_is_found_only_by_its_own_long_id(server):
    job = server.start("check", line())
    assert len(job.rpartition("/")[2]) >= 24 and server.ended(job)["result"]["ok"]
    for guess in ("/api/jobs", "/api/jobs/1", job[:-1]):
        assert server.http.get(guess).status_code == server.http.delete(guess).status_code == 404


def test_a_full_queue_refuses_and_cancelling_makes_room(small):
    running, waiting = under_way(small), small.start("solve", line())
    assert small.ask("solve", line(), 429)["error"]["kind"] == "QueueFull"
    assert small.http.delete(waiting).json()["state"] == "cancelled"
    next_one = small.start("solve", line())
    assert small.http.get(next_one).json()["state"] == "queued"
    assert small.http.delete(running).json()["state"] == "cancelled"
    assert small.ended(next_one)["result"]["results"]["mean(q0)"] == approx(1)
    assert small.http.delete(next_one).json()["state"] == "done"


def test_a_client_that_hangs_up_frees_its_worker(small):
    with pytest.raises(httpx.ReadTimeout):
        small.http.post("/api/sweep", json=ENDLESS, timeout=httpx.Timeout(60, read=0.3))
    assert still_answers(small)


def test_a_killed_worker_fails_its_job_and_no_other(small):
    running, waiting = under_way(small), small.start("solve", line())
    [worker] = small.workers()
    worker.kill()
    assert small.ended(running)["error"]["kind"] == "WorkerDied"
    assert small.ended(waiting)["state"] == "done"


def test_a_worker_that_dies_while_idle_fails_nothing(small):
    assert still_answers(small)
    [worker] = small.workers()
    worker.kill()
    assert still_answers(small)


def test_the_time_limit_stops_a_job(small):
    assert small.ask("sweep", status=422, time_limit=0.2, **ENDLESS)["error"]["kind"] == "TimeLimit"
    assert still_answers(small)


def test_the_memory_limit_stops_a_job(small):
    huge = document(
        automata=[{"name": "a", "states": 3e7, "moves": [{"rate": "LEVEL", "shift": 1}]}]
    )
    assert small.ask("check", huge, 422)["error"]["kind"] == "MemoryLimit"
    assert still_answers(small)


def test_no_process_outlives_a_server_that_is_killed(small):
    """It ends the server, so it comes last."""

    def is_alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    under_way(small)
    family, deadline = psutil.Process(small.process.pid).children(recursive=True), time.time() + 60
    small.process.kill()
    while any(map(is_alive, family)) and time.time() < deadline:
        time.sleep(0.05)
    assert family and not any(map(is_alive, family))
