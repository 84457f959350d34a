"""Each guard, on a server that the test starts."""

import json
import socket
import sys

import httpx
import psutil
import pytest

from tests.commands import sanpf
from tests.server.models import line


def port_of(server):
    return int(server.url.rpartition(":")[2])


def test_it_listens_on_the_loopback_interface_alone(server):
    connections = psutil.Process(server.process.pid).net_connections()
    listening = [tuple(each.laddr) for each in connections if each.status == psutil.CONN_LISTEN]
    assert listening == [("127.0.0.1", port_of(server))]


@pytest.mark.parametrize(
    "given", [None, "Bearer", "Bearer wrong", "Basic {}", "Bearer {}x", "Bearer é"]
)
def test_every_route_of_the_api_wants_the_token(server, given):
    headers = {"Authorization": given.format(server.token).encode()} if given else {}
    with httpx.Client(base_url=server.url, headers=headers, trust_env=False) as stranger:
        for path, methods in stranger.get("/openapi.json").json()["paths"].items():
            for method in methods:
                assert stranger.request(method, path).status_code == 401


@pytest.mark.parametrize(
    ("header", "value", "status"),
    [
        ("Host", "localhost:{}", 200),
        ("Host", "other.invalid:{}", 403),
        ("Host", "localhost.other.invalid", 403),
        ("Origin", "http://127.0.0.1:{}", 200),
        ("Origin", "http://127.0.0.1:1", 403),
        ("Origin", "http://other.invalid:{}", 403),
        ("Origin", "null", 403),
    ],
)
def test_host_and_origin_must_be_its_own(server, header, value, status):
    for path in ("/api/library", "/openapi.json"):
        answer = server.http.get(path, headers={header: value.format(port_of(server))})
        assert answer.status_code == status
        assert "access-control-allow-origin" not in answer.headers


def test_a_large_body_is_refused_before_it_is_sent(server):
    head = (
        f"POST /api/solve HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {server.token}\r\n"
    )
    with socket.create_connection(("127.0.0.1", port_of(server)), timeout=60) as connection:
        connection.sendall(f"{head}Content-Length: {10**10}\r\n\r\n".encode())
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_a_large_body_of_unknown_length_is_refused(server):
    answer = server.http.post("/api/solve", content=(b" " * 2**20 for _ in range(9)))
    assert (answer.status_code, answer.json()["error"]["kind"]) == (413, "TooLarge")


def test_it_runs_no_python_and_opens_no_path(server, tmp_path):
    mark, model = tmp_path / "mark", tmp_path / "m.json"
    model.write_text(json.dumps(line()))
    code = f"open({str(mark)!r}, 'w')"
    prism = "ctmc module m x : bool; [] true -> 1:(x'=!x); endmodule"
    (tmp_path / "m.props").write_text("S=? [ x ]")
    entity = f'<!DOCTYPE model [<!ENTITY x SYSTEM "{model.as_uri()}">]><model>&x;</model>'
    for body in (
        *({"format": name, "text": code} for name in ("py", "script", "json", "pepa")),
        {"model": line(1, [code])},
        {"model": line(), "constants": {"lam": code}},
        {"model": line(), "checkpoint": str(mark)},
        {"model": str(model)},
        {"text": str(model)},
        {"format": "prism", "text": prism, "properties": str(tmp_path / "m.props")},
        {"format": "jmva", "text": entity},
    ):
        answer = server.http.post("/api/solve", json=body)
        assert answer.status_code == 422 and answer.json()["error"]["kind"] != "InternalError"
    assert not mark.exists()


def test_only_the_editors_files_are_served(server, tmp_path):
    model = tmp_path / "m.json"
    model.write_text("{}")
    assert server.http.get("/").text == server.http.get("/static/index.html").text
    for path in ("/static/%2e%2e/app.py", f"/static/{model}", f"/api/examples/{model}"):
        assert server.http.get(path).status_code == 404


def test_the_page_may_load_only_its_own_files(server):
    headers = server.http.get("/").headers
    assert headers["content-security-policy"].startswith("default-src 'self';")
    assert headers["x-content-type-options"] == "nosniff"


@pytest.mark.parametrize(
    ("content", "status"),
    [
        (b"", 422),
        (b"{", 400),
        (b"[1]", 422),
        (b"\xff", 400),
        (b"[" * 10**5, 400),
        (b'{"tol": NaN}', 422),
    ],
    ids=range(6),
)
def test_a_faulty_body_gets_a_reason(server, content, status):
    answer = server.http.post("/api/solve", content=content)
    assert (answer.status_code, answer.json()["error"]["kind"]) == (status, "BadRequest")


def test_a_port_that_is_taken_is_named(server):
    told = sanpf("serve", "--port", port_of(server), "--no-browser", status=2).stderr
    assert f"cannot listen on port {port_of(server)}" in told


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    monkeypatch.delitem(sys.modules, "sanpf.server.running", raising=False)
    monkeypatch.delattr("sanpf.server.running", raising=False)
    assert "install the extra 'serve'" in sanpf("serve", status=2).stderr
