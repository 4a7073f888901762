import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from gpa.errors import UserError
from gpa.hub import HubModel, hub_model


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("hf://me/demo/model.safetensors", ()),
        ("hf://me/demo@refs/pr/1", ("refs/pr/1",)),
        ("hf://me/demo@v2/old/best.safetensors", ("v2", "old/best.safetensors")),
        ("https://huggingface.co/me/demo/", ()),
        ("https://hf.co/me/demo/tree/refs%2Fpr%2F1", ("refs/pr/1",)),
        ("https://huggingface.co/me/demo/blob/main/best.safetensors", ("main", "best.safetensors")),
        ("https://huggingface.co/me/demo/resolve/main/model.safetensors?download=true", ("main",)),
    ],
)
def test_a_file_or_a_pasted_address_names_a_model(name, expected):
    model = hub_model(Path(name))
    assert model == HubModel("me/demo", *expected) == hub_model(Path(str(model)))


def test_another_sites_address_is_refused():
    with pytest.raises(UserError, match=r"https://example\.org/me/demo names no model"):
        hub_model(Path("https://example.org/me/demo"))


def test_a_refusal_is_not_called_a_missing_network(point_at):
    class Forbidding(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_error(403)

    with ThreadingHTTPServer(("127.0.0.1", 0), Forbidding) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        point_at(server.server_port)
        with pytest.raises(UserError, match="answers with status 403"):
            HubModel("me/demo").fetch()
        server.shutdown()
