"""Backbones from a stand-in for the Hugging Face hub, on loopback."""

import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

REFUSALS = {
    "gated": (401, "GatedRepo", "it is gated"),
    "busy": (429, "", "limiting your requests"),
    "down": (503, "", "unreachable"),
    "forbidden": (403, "", "refused access"),
    "absent": (401, "RepoNotFound", "Check the spelling"),
}
# The client reads the hub's address when it is imported, and would wait minutes between its tries.
SCRIPT = """
import json, sys, time
from asae.activations.backbone import Backbone
time.sleep, found = lambda _: None, {}
for name in sys.argv[1:]:
    try:
        found[name] = Backbone(name, 32).identity()["weights"]
    except ValueError as error:
        found[name] = str(error)
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def loaded(tiny_vit, tmp_path_factory):
    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            parts = self.path.split("?")[0].split("/")
            file, refusal = (
                Path(tiny_vit, parts[-1]),
                next((REFUSALS[part] for part in parts if part in REFUSALS), None),
            )
            status, code, _ = refusal or ((200, "", "") if file.is_file() else (404, "EntryNotFound", ""))
            content = file.read_bytes() if status == 200 else b""
            self.send_response(status)
            headers = {"X-Repo-Commit": "0" * 40, "ETag": hashlib.sha1(content).hexdigest()} if status == 200 else {}
            for name, value in (headers | {"X-Error-Code": code, "Content-Length": len(content)}).items():
                self.send_header(name, str(value))
            self.end_headers()
            return content

        def do_GET(self):
            self.wfile.write(self.do_HEAD())

        def log_message(self, *_):
            pass

    names = ["lab/model", "hf_hub:lab/model", "hf-hub:lab/model", tiny_vit]
    names += [f"{prefix}lab/{name}" for name in REFUSALS for prefix in ("", "hf-hub:")]
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        plain = {
            key: value for key, value in os.environ.items() if not key.startswith("HF_") and "proxy" not in key.lower()
        }
        hub = {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HOME": str(tmp_path_factory.mktemp("hub"))}
        done = subprocess.run([sys.executable, "-c", SCRIPT, *names], env=plain | hub, capture_output=True, check=True)
        server.shutdown()
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", ["lab/model", "hf_hub:lab/model", "hf-hub:lab/model"])
def test_a_timm_model_loads_from_anyones_repository(loaded, tiny_vit, name):
    assert loaded[name] == loaded[tiny_vit]


@pytest.mark.parametrize("prefix", ["", "hf-hub:"])
@pytest.mark.parametrize("name", REFUSALS)
def test_each_refusal_gets_its_own_cause(loaded, name, prefix):
    message = loaded[f"{prefix}lab/{name}"]
    assert [own for own, (*_, cause) in REFUSALS.items() if cause in message] == [name], message
