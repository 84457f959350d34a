"""What a request may hold, and the shapes of the answers that all routes share."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

Level = Annotated[int, Field(ge=-(10**9), le=10**9)]
EXAMPLE = {
    "format": "sanpf",
    "version": 1,
    "parameters": {"mu": 4},
    "stations": [{"name": name, "type": "Queue", "rate": "mu", "arrivals": 1} for name in "ab"],
    "connections": [{"from": "a", "to": "b"}, {"from": "b", "to": "a", "probability": 0.25}],
}


class ModelBody(BaseModel):
    """A model, as a document or as the text of a file."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    model: dict[str, Any] | None = Field(
        None, description="A model by /api/schema, in place of a text", examples=[EXAMPLE]
    )
    format: Literal["json", "san", "prism", "pepa", "jmva"] = "json"
    text: str | None = Field(None, description="The content of a model file")
    properties: str | None = Field(None, description="The content of a PRISM property file")
    dialect: Literal[2003, 2007, "2003", "2007"] | None = None
    constants: dict[str, bool | float | str] | None = None
    time_limit: float | None = Field(None, gt=0, description="Seconds, within the server's limit")

    @model_validator(mode="after")
    def _has_one_model(self) -> ModelBody:
        if (self.model is None) == (self.text is None):
            raise ValueError("give either a model, or a format and a text")
        return self


class OpenBody(ModelBody):
    """A model to turn into a document."""

    stations: bool = Field(True, description="If false, stations become the automata they make")


class CompareBody(ModelBody):
    """A model, with the options of `sanpf.compare`."""

    tol: float | None = None
    truncate: Level | dict[str, Level | tuple[Level, Level]] | None = None
    approximate: bool = False
    seed: int | None = None


class MethodBody(CompareBody):
    """A model, with the options of `sanpf.solve`."""

    method: str = "auto"
    solver: str = "auto"
    only: str | int | list[str | int] | None = Field(None, description="Results, by name or number")


class SolveBody(MethodBody):
    """A model, with the options of `sanpf solve`."""

    prove: bool = Field(False, description="Give each result's `bounds`")
    sensitivities: bool = Field(False, description="Give each result's derivatives")
    explain: bool = Field(False, description="Give the `trace` of what was tried")


class AnalyseBody(SolveBody):
    """As for a solve."""

    numerical: bool = Field(True, description="Whether to go on where there is no product form")


class SweepBody(MethodBody):
    """As for a solve, with the values to try."""

    parameters: dict[str, list[float]] = Field({}, description="By default, a JMVA what-if")


class AutomatonBody(ModelBody):
    """A model, and one of its automata."""

    name: str
    levels: int = Field(4, ge=1, le=100, description="The last level shown of an infinite one")


class ReportBody(CompareBody):
    """As for a comparison."""

    title: str = "model"


class ProblemPlace(BaseModel):
    """Where a problem lies, as far as is known."""

    pointer: str | None = Field(None, description="A JSON pointer into the document")
    line: int | None = None
    column: int | None = None
    file: Literal["model", "properties"] | None = None
    station: str | None = None
    automaton: str | None = None
    node: str | None = Field(None, description="The station, or else the automaton")
    states: list[str] | None = None
    joint: dict[str, str] | None = Field(None, description="A state of each of some automata")
    synchronisation: str | None = None


class Problem(BaseModel):
    """An error or a warning."""

    kind: str
    message: str
    place: ProblemPlace


class Refusal(BaseModel):
    """The body of every answer whose status is not 2xx."""

    error: Problem


class JobStatus(BaseModel):
    """A job, with the answer of its task once it is done."""

    id: str
    task: str
    state: Literal["queued", "running", "done", "failed", "cancelled"]
    progress: dict[str, Any] | None
    result: dict[str, Any] | None = None
    error: Problem | None = None
