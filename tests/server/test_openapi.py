"""schemathesis sends what the OpenAPI description allows, and what it does not.

A body that is allowed gets a sound model, so that its options reach the solvers.
``SANPF_FUZZ`` sets the number of requests for each route.
"""

import os

import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import response_schema_conformance, status_code_conformance

from sanpf.server.bodies import EXAMPLE

CHECKS = [not_a_server_error, status_code_conformance, response_schema_conformance]


def test_no_request_gets_a_server_error(server):
    api = schemathesis.openapi.from_dict(server.http.get("/openapi.json").json())
    operations = [found.ok() for found in api.get_all_operations()]
    statuses = set()
    for operation in operations:
        cases = operation.as_strategy()
        if operation.method == "post":
            cases |= operation.as_strategy(generation_mode=GenerationMode.NEGATIVE)

        @settings(
            max_examples=int(os.environ.get("SANPF_FUZZ", 3)),
            derandomize=True,
            deadline=None,
            database=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(cases)
        def send(case):
            if isinstance(case.body, dict) and case.meta.generation.mode.is_positive:
                case.body |= {"model": EXAMPLE, "text": None, "properties": None, "dialect": None}
                case.body["time_limit"] = 0.5
            answer = case.call_and_validate(
                server.url, headers=server.headers, checks=CHECKS, timeout=120
            )
            assert "InternalError" not in answer.text
            statuses.add(answer.status_code)

        send()
    assert len(operations) > 20 and {200, 404, 422} <= statuses
