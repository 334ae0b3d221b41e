"""A registry with one image, whose layer is the archive named. It is `public`, `private` and `stalled`."""

import hashlib
import json
import pathlib
import platform
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

OCI = "application/vnd.oci.image"
blobs = {}


def add(kind, content):
    digest = "sha256:" + hashlib.sha256(content).hexdigest()
    blobs[digest] = content
    return {"mediaType": f"{OCI}.{kind}", "digest": digest, "size": len(content)}


def note(line):
    with open("requests", "a") as log:
        print(line, file=log)


layer = add("layer.v1.tar", pathlib.Path(sys.argv[1]).read_bytes())
architecture = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
settings = {"architecture": architecture, "os": "linux", "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]}}
config = add("config.v1+json", json.dumps(settings).encode())
blobs["latest"] = json.dumps({"schemaVersion": 2, "config": config, "layers": [layer]}).encode()


class Registry(BaseHTTPRequestHandler):
    def do_GET(self):
        login = self.headers.get("Authorization", "")
        note(f"{self.path} {login}")
        name, wanted = self.path.split("/")[2], self.path.split("/")[-1]
        # Tokens work as on the public registries: a stranger gets one, and a wrong login does not.
        tokens = {"": "stranger", "Basic dGVzdDp0ZXN0": "member"}
        allowed = ["Bearer member"] if name == "private" else ["Bearer member", "Bearer stranger"]
        if name.startswith("token") and login in tokens:
            status, body = 200, json.dumps({"token": tokens[login]}).encode()
        elif login not in allowed:
            status, body = 401, b'{"errors": [{"code": "UNAUTHORIZED", "message": "log in"}]}'
        elif name == "missing":
            status, body = 404, b'{"errors": [{"code": "MANIFEST_UNKNOWN", "message": "manifest unknown"}]}'
        else:
            status, body = 200, blobs.get(wanted, b"{}")
        self.send_response(status)
        self.send_header("WWW-Authenticate", f'Bearer realm="http://{self.headers["Host"]}/v2/token",service="test"')
        self.send_header("Content-Type", f"{OCI}.manifest.v1+json" if status == 200 else "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if name == "stalled" and wanted == layer["digest"]:
            self.wfile.write(body[:4096])
            note("stalling")
            threading.Event().wait()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


server = ThreadingHTTPServer(("127.0.0.1", 0), Registry)
server.handle_error = lambda *_: None
print(f"127.0.0.1:{server.server_port} {config['digest']}", flush=True)
server.serve_forever()
