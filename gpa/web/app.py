"""The server's routes. They are the page's own, and no public interface."""

import threading
from collections.abc import Collection
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.staticfiles import StaticFiles
from pydantic import PositiveInt, ValidationError

from gpa.errors import UserError
from gpa.inference.model import Model
from gpa.web.guards import Guard, refusal
from gpa.web.studio import Drawing, Studio


def make_app(model: Model, hosts: Collection[str] = ()) -> FastAPI:
    app, studio, one_at_a_time = FastAPI(openapi_url=None), Studio(model), threading.Lock()
    opening = studio.start()
    if model.detector.weights:
        _ = model.detector.network  # a wrong file is named now, not at the first upload
    app.middleware("http")(Guard(hosts))

    @app.exception_handler(UserError)
    def explain(_: Request, error: UserError) -> Response:
        return refusal(400, str(error))

    @app.get("/api/start")
    def start() -> dict[str, Any]:
        return opening

    @app.post("/api/photo")
    def photo(request: Request) -> dict[str, Any]:
        with one_at_a_time:
            return studio.photo(request.state.body)

    @app.post("/api/pose")
    def pose(
        request: Request, width: PositiveInt | None = None, height: PositiveInt | None = None, photo: str | None = None
    ) -> dict[str, Any]:
        return studio.pose(request.state.body, (width, height) if width and height else None, photo)

    @app.post("/api/draw")
    def draw(request: Request) -> dict[str, Any]:
        try:
            drawing = Drawing.model_validate_json(request.state.body)
        except ValidationError as error:
            problem = error.errors()[0]
            raise UserError(f"The request is not valid at {problem['loc'][:1]}: {problem['msg']}.") from None
        with one_at_a_time:
            return studio.draw(drawing)

    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    return app
