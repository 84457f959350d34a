"""The routes, and their OpenAPI description."""

import asyncio
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException

from sanpf.document.items import unique_keys
from sanpf.document.schema import schema
from sanpf.errors import ModelError
from sanpf.export import to_json
from sanpf.version import __version__

from .bodies import JobStatus, Refusal
from .catalogue import Example, library
from .guards import Guards, refusal
from .jobs import QueueFull, Work, WorkerPool
from .tasks import TASKS, Task

_STATIC = Path(__file__).with_name("static")
_LONGEST_WAIT = 30.0
"""Seconds. Browsers and tunnels keep a silent request open for longer than that."""
_REFUSALS = {
    400: "The body is not JSON, or gives a key twice",
    401: "The token is missing or wrong",
    403: "The Host or the Origin is not this machine's",
    404: "There is no such job or example",
    413: "The body is too large",
    422: "The request or the model is faulty, or there is no trustworthy answer",
    429: "Too many jobs are waiting",
}


class _StrictRequest(Request):
    async def json(self) -> Any:
        try:
            return json.loads(await self.body(), object_pairs_hook=unique_keys)
        except ModelError as error:
            raise HTTPException(400, str(error)) from None


class _StrictRoute(APIRoute):
    """Reads a body by the rule for files: no key twice."""

    def get_route_handler(self) -> Callable[[Request], Any]:
        handler = super().get_route_handler()

        async def strictly(request: Request) -> Response:
            return await handler(_StrictRequest(request.scope, request.receive))

        return strictly


def application(
    pool: WorkerPool, token: str, examples: Mapping[str, Example], start: str | None = None
) -> Guards:
    """The server, as an ASGI application. `start` is the example that the editor opens with."""
    api = APIRouter(
        prefix="/api",
        route_class=_StrictRoute,
        dependencies=[Depends(HTTPBearer(auto_error=False))],  # only describes what Guards does
        responses={k: {"model": Refusal, "description": text} for k, text in _REFUSALS.items()},
    )
    _add_lists(api, examples, start)
    for name, task in TASKS.items():
        _add_task(api, pool, name, task)
    _add_jobs(api, pool)
    # The interactive pages of FastAPI load their code from the internet.
    app = FastAPI(title="sanpf", version=__version__, docs_url=None, redoc_url=None)
    app.include_router(api)
    _add_page(app)
    _add_refusals(app)
    return Guards(app, token, pool.limits.body_bytes)


def _json(text: str, status: int = 200) -> Response:
    return Response(text, status, media_type="application/json")


def _add_lists(api: APIRouter, examples: Mapping[str, Example], start: str | None) -> None:
    @api.get("/library")
    async def list_library() -> Response:
        """The types of `stations`, with their fields and ports; the `methods`; the `formats`."""
        return _json(to_json(library()))

    @api.get("/schema")
    async def get_schema() -> Response:
        """The JSON Schema of a model."""
        return _json(to_json(schema()))

    @api.get("/examples")
    async def list_examples() -> Response:
        """The `examples`, and which is the `start`: the model of the command line."""
        listed = [{"name": name, "summary": each.summary} for name, each in examples.items()]
        return _json(to_json({"examples": listed, "start": start}))

    @api.get("/examples/{name}")
    async def get_example(name: str) -> Response:
        """An example, as a body for any task."""
        if name not in examples:
            raise HTTPException(404, "there is no such example")
        return _json(to_json(examples[name].body))


def _add_task(api: APIRouter, pool: WorkerPool, name: str, task: Task) -> None:
    kind: Any = task.body

    async def call(body: kind, request: Request) -> Response:
        job = pool.submit(name, await request.body(), body.time_limit, keep=False)  # type: ignore[attr-defined]
        try:
            await _wait(job, request)
        finally:
            pool.cancel(job)
        return (
            _json(job.answer) if job.state == "done" else _json(f'{{"error": {job.answer}}}', 422)
        )

    async def submit(body: kind, request: Request) -> Response:
        job = pool.submit(name, await request.body(), body.time_limit, keep=True)  # type: ignore[attr-defined]
        return _json(job.status(), 202)

    api.post(f"/{name}", name=name, description=task.run.__doc__)(call)
    about = f"Start /api/{name} as a job."
    api.post(
        f"/jobs/{name}",
        name=f"start {name}",
        description=about,
        status_code=202,
        response_model=JobStatus,
    )(submit)


async def _wait(job: Work, request: Request, seconds: float | None = None) -> None:
    """Until the job ends, the time is up, or the client hangs up."""
    await request.body()
    ended, gone = asyncio.wrap_future(job.ended), asyncio.ensure_future(request.receive())
    try:
        either: list[asyncio.Future[Any]] = [ended, gone]
        await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    finally:
        gone.cancel()


def _add_jobs(api: APIRouter, pool: WorkerPool) -> None:
    def found(name: str) -> Work:
        if (job := pool.find(name)) is None:
            raise HTTPException(404, "there is no such job, or it ended long ago")
        return job

    @api.get("/jobs/{job_id}", response_model=JobStatus)
    async def get_job(
        job_id: str, request: Request, wait: Annotated[float, Query(ge=0, le=_LONGEST_WAIT)] = 0
    ) -> Response:
        """A job's state and progress, after waiting up to `wait` seconds for its end."""
        job = found(job_id)
        await _wait(job, request, wait)
        return _json(job.status())

    @api.delete("/jobs/{job_id}", response_model=JobStatus)
    async def cancel_job(job_id: str) -> Response:
        """Cancel a job, unless it has ended."""
        job = found(job_id)
        pool.cancel(job)
        return _json(job.status())


def _add_page(app: FastAPI) -> None:
    files = StaticFiles(directory=_STATIC)
    app.mount("/static", files)

    @app.get("/", include_in_schema=False)
    async def page(request: Request) -> Response:
        return await files.get_response("index.html", request.scope)


def _add_refusals(app: FastAPI) -> None:
    @app.exception_handler(HTTPException)
    async def _http(request: Request, error: HTTPException) -> Response:
        kind = "NotFound" if error.status_code == 404 else "BadRequest"
        return refusal(error.status_code, kind, error.detail, error.headers)

    @app.exception_handler(QueueFull)
    async def _full(request: Request, error: QueueFull) -> Response:
        return refusal(429, "QueueFull", f"{error}; try again soon", {"retry-after": "1"})

    @app.exception_handler(RequestValidationError)
    async def _invalid(request: Request, error: RequestValidationError) -> Response:
        faults = [
            f"{'.'.join(map(str, each['loc'][1:] or each['loc'])):.100}: "
            f"{each['ctx']['error'] if each['type'] == 'value_error' else each['msg']}"
            for each in error.errors()[:5]
        ]
        if error.errors()[0]["type"] == "json_invalid":
            return refusal(400, "BadRequest", f"the body is not JSON, at character {faults[0]}")
        return refusal(422, "BadRequest", "; ".join(faults))
