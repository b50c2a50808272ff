"""As much of Google Cloud Storage's JSON API as gcsfs needs for a job.

`python -m tests.clusters.gcs FILE -- COMMAND...` serves it on loopback, with the file in
`bucket/in`, runs the command against it, and checks that `bucket/out` then has audio.
"""

import email
import hashlib
import json
import logging
import os
import re
import subprocess
import sys
import threading
from pathlib import Path

from werkzeug import Request, Response
from werkzeug.serving import make_server

_PAGE = 1000


def environment(port):
    """Points gcsfs here, and keeps it from looking for credentials or for Google's own hosts."""
    return {
        "STORAGE_EMULATOR_HOST": f"http://127.0.0.1:{port}",
        "FSSPEC_GCS_TOKEN": "anon",
        "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
        "NO_GCE_CHECK": "true",
    }


def _json(body, status=200):
    return Response(json.dumps(body), status, mimetype="application/json")


class Bucket:
    """A WSGI application with the one bucket `bucket`."""

    def __init__(self):
        self.objects, self._uploads = {}, {}

    @Request.application
    def __call__(self, request):
        if request.path.startswith("/upload/"):
            return self._upload(request)
        name = request.path.partition("/b/bucket/o")[2][1:]
        if request.path.endswith("/b/bucket"):
            return _json({"kind": "storage#bucket", "name": "bucket"})
        if not name:
            return self._list(request.args)
        if name not in self.objects:
            return _json({"error": {"code": 404, "message": "No such object"}}, 404)
        if request.method == "DELETE":
            del self.objects[name]
            return Response(status=204)
        if request.args.get("alt") != "media":
            return _json(self._describe(name))
        data = self.objects[name]
        return Response(data).make_conditional(request, True, len(data))

    def _describe(self, name):
        data, when = self.objects.get(name, b""), "2026-01-01T00:00:00.000Z"
        return {
            "kind": "storage#object",
            "bucket": "bucket",
            "name": name,
            "size": str(len(data)),
            "etag": hashlib.sha256(data).hexdigest(),
            "generation": "1",
            "timeCreated": when,
            "updated": when,
        }

    def _list(self, query):
        prefix, found = query.get("prefix", ""), set()
        for name in [x for x in list(self.objects) if x.startswith(prefix)]:
            folder, slash, _ = name[len(prefix) :].partition("/")
            found.add(prefix + folder + slash if query.get("delimiter") else name)
        rest = sorted(name for name in found if name > query.get("pageToken", ""))
        page = rest[: min(int(query.get("maxResults", _PAGE)), _PAGE)]
        body = {
            "kind": "storage#objects",
            "items": [self._describe(name) for name in page if not name.endswith("/")],
            "prefixes": [name for name in page if name.endswith("/")],
        }
        return _json(body | ({"nextPageToken": page[-1]} if len(rest) > len(page) else {}))

    def _upload(self, request):
        if request.args.get("uploadType") == "multipart":
            boundary = email.message_from_string(f"Content-Type: {request.content_type}")
            _, about, data, _ = request.get_data().split(b"--" + boundary.get_boundary().encode())
            name = json.loads(about.split(b"\n\n", 1)[1])["name"]
            self.objects[name] = data.split(b"\n\n", 1)[1][:-1]
            return _json(self._describe(name))
        if "upload_id" not in request.args:
            self._uploads[key := str(len(self._uploads))] = (json.loads(request.data)["name"], [])
            return Response(headers={"Location": f"{request.base_url}?upload_id={key}"})
        name, parts = self._uploads[request.args["upload_id"]]
        parts.append(request.get_data())
        size = sum(map(len, parts))
        if not re.search(f"/{size}$", request.headers["Content-Range"]):
            return Response(status=308, headers={"Range": f"bytes=0-{size - 1}"})
        self.objects[name] = b"".join(parts)
        return _json(self._describe(name))


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    bucket, file = Bucket(), Path(sys.argv[1])
    bucket.objects[f"in/{file.name}"] = file.read_bytes()
    server = make_server("127.0.0.1", 0, bucket, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    env = os.environ | environment(server.port) | {"PYTHONPATH": ""}
    subprocess.run(sys.argv[3:], env=env, cwd="/", check=True)
    assert any(name.startswith("out/audio/") for name in bucket.objects)
