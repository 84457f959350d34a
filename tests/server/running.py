"""A real ``sanpf serve`` on a free port of the loopback interface."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

import httpx
import psutil

ROOT = Path(__file__).parents[2]


class Served:
    def __init__(self, process):
        self.process, line = process, process.stdout.readline()
        assert line.startswith("sanpf is serving at "), line
        address, token = line.split()[-1].split("/#token=")
        self.url, self.token = address, unquote(token)
        self.headers = {"Authorization": f"Bearer {self.token}"}
        self.http = httpx.Client(
            base_url=self.url, headers=self.headers, timeout=120, trust_env=False
        )

    def ask(self, task, model=None, status=200, **body):
        """The answer of a task, whose status is checked."""
        answer = self.http.post(f"/api/{task}", json=body | ({"model": model} if model else {}))
        assert answer.status_code == status, answer.text
        return answer.json()

    def start(self, task, model=None, **body):
        """The address of a new job."""
        return f"/api/jobs/{self.ask(f'jobs/{task}', model, 202, **body)['id']}"

    def until(self, job, test):
        """A job's status, once it passes a test."""
        deadline = time.monotonic() + 100
        while not test(status := self.http.get(job, params={"wait": 0.05}).json()):
            assert status["state"] in ("queued", "running") and time.monotonic() < deadline, status
        return status

    def ended(self, job):
        return self.until(job, lambda status: status["state"] not in ("queued", "running"))

    def workers(self):
        """The processes that take jobs. Where they are forked, their parent is not the server."""
        family = psutil.Process(self.process.pid).children(recursive=True)
        is_forked = sys.platform == "linux"
        return [
            each
            for each in family
            if (
                each.ppid() != self.process.pid
                if is_forked
                else "spawn_main" in str(each.cmdline())
            )
        ]


@contextmanager
def serving(*arguments, port=0, environment=None, cwd=None):
    """Run the command with these further arguments, and stop it afterwards."""
    command = [sys.executable, "-P", "-m", "sanpf", "serve", "--no-browser", "--port", port]
    with subprocess.Popen(
        list(map(str, [*command, *arguments])),
        stdout=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | (environment or {}),
    ) as process:
        try:
            served = Served(process)
            with served.http:
                yield served
        finally:
            process.terminate()
            process.wait(60)
