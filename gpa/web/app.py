"""The server's routes. They are the page's own, and no public interface."""

import logging
import threading
from collections.abc import Callable, Collection
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, Literal

from fastapi import FastAPI, Request, Response
from fastapi.staticfiles import StaticFiles
from pydantic import ValidationError

from gpa.errors import UserError
from gpa.inference.model import Model
from gpa.web.guards import Guard, refusal
from gpa.web.studio import Drawing, Side, Studio


def make_app(model: Model, hosts: Collection[str] = ()) -> FastAPI:
    app, studio, one_at_a_time = FastAPI(openapi_url=None), Studio(model), threading.Lock()
    opening = studio.start()
    if model.detector.weights:
        _ = model.detector.network  # a wrong file is named now, not at the first upload
    app.middleware("http")(Guard(hosts))

    def answer(job: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        """The job's result, with the warnings that a command would have printed."""
        log, heard = logging.getLogger("gpa"), BufferingHandler(1000)
        with one_at_a_time:
            log.addHandler(heard)
            try:
                result = job(*arguments)
            finally:
                log.removeHandler(heard)
        return result | {"notes": [x.getMessage() for x in heard.buffer if x.levelno >= logging.WARNING]}

    @app.exception_handler(UserError)
    def explain(_: Request, error: UserError) -> Response:
        return refusal(400, str(error))

    @app.get("/api/start")
    def start() -> dict[str, Any]:
        return opening

    @app.post("/api/photo")
    def photo(request: Request) -> dict[str, Any]:
        return answer(studio.photo, request.state.body)

    @app.post("/api/pose")
    def pose(request: Request, width: Side, height: Side, photo: str | None = None) -> dict[str, Any]:
        return answer(studio.pose, request.state.body, (width, height), photo)

    @app.post("/api/{job}")
    def draw(request: Request, job: Literal["draw", "fit"]) -> dict[str, Any]:
        try:
            drawing = Drawing.model_validate_json(request.state.body)
        except ValidationError as error:
            problem = error.errors()[0]
            raise UserError(f"The request is not valid at {problem['loc'][:1]}: {problem['msg']}.") from None
        return answer(studio.draw if job == "draw" else studio.fit, drawing)

    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    return app
