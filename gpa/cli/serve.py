"""`gpa serve`."""

import socket

from gpa.cli.arguments import add_detector_options, model_parser, number
from gpa.cli.posing import open_model
from gpa.errors import UserError, first_line, require


def main() -> None:
    parser = model_parser("serve", "A page for trying a model in the browser.")
    add_detector_options(parser)
    parser.add_argument("--port", type=number(int, 0, 65535), default=7860, help="0 takes a free one (7860)")
    parser.add_argument("--host", default="127.0.0.1", help="any other address lets others in, without a password")
    parser.add_argument(
        "--allow-host", action="append", default=[], metavar="NAME", help="a name that it is reached by"
    )
    arguments = parser.parse_args()
    require("web", "The page", "fastapi", "uvicorn")
    import uvicorn

    from gpa.web.app import make_app

    app, host = make_app(open_model(arguments), [arguments.host, *arguments.allow_host]), arguments.host
    family, name = (socket.AF_INET6, f"[{host}]") if ":" in host else (socket.AF_INET, host)
    try:
        listener = socket.create_server((host, arguments.port), family=family)
    except OSError as error:
        cause = first_line(error)
        raise UserError(f"{name}:{arguments.port} cannot be used ({cause}). Choose another --port.") from error
    print(f"Open http://{name}:{listener.getsockname()[1]}/ (Ctrl-C stops it)", flush=True)
    uvicorn.Server(uvicorn.Config(app, log_level="warning", limit_concurrency=200)).run([listener])
