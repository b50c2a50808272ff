"""Serves as much of Google Cloud Storage's JSON API as gcsfs needs for a job.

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

_PAGE_SIZE = 1000


def make_environment(port):
    """Return variables that point gcsfs here, and away from credentials and Google's hosts."""
    return {
        "STORAGE_EMULATOR_HOST": f"http://127.0.0.1:{port}",
        "FSSPEC_GCS_TOKEN": "anon",
        "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT": "false",
        "NO_GCE_CHECK": "true",
    }


def _respond_json(body, status=200):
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
            return _respond_json({"kind": "storage#bucket", "name": "bucket"})
        if not name:
            return self._list(request.args)
        if name not in self.objects:
            return _respond_json({"error": {"code": 404, "message": "No such object"}}, 404)
        if request.method == "DELETE":
            del self.objects[name]
            return Response(status=204)
        if request.args.get("alt") != "media":
            return _respond_json(self._make_metadata(name))
        data = self.objects[name]
        return Response(data).make_conditional(request, True, len(data))

    def _make_metadata(self, name):
        data, timestamp = self.objects.get(name, b""), "2026-01-01T00:00:00.000Z"
        return {
            "kind": "storage#object",
            "bucket": "bucket",
            "name": name,
            "size": str(len(data)),
            "etag": hashlib.sha256(data).hexdigest(),
            "generation": "1",
            "timeCreated": timestamp,
            "updated": timestamp,
        }

    def _list(self, query):
        prefix, names = query.get("prefix", ""), set()
        for name in [x for x in list(self.objects) if x.startswith(prefix)]:
            folder, slash, _ = name[len(prefix) :].partition("/")
            names.add(prefix + folder + slash if query.get("delimiter") else name)
        rest = sorted(name for name in names if name > query.get("pageToken", ""))
        page = rest[: min(int(query.get("maxResults", _PAGE_SIZE)), _PAGE_SIZE)]
        body = {
            "kind": "storage#objects",
            "items": [self._make_metadata(name) for name in page if not name.endswith("/")],
            "prefixes": [name for name in page if name.endswith("/")],
        }
        return _respond_json(body | ({"nextPageToken": page[-1]} if len(rest) > len(page) else {}))

    def _upload(self, request):
        if request.args.get("uploadType") == "multipart":
            boundary = email.message_from_string(f"Content-Type: {request.content_type}")
            _, metadata, data, _ = request.get_data().split(
                b"--" + boundary.get_boundary().encode()
            )
            name = json.loads(metadata.split(b"\n\n", 1)[1])["name"]
            self.objects[name] = data.split(b"\n\n", 1)[1][:-1]
            return _respond_json(self._make_metadata(name))
        if "upload_id" not in request.args:
            self._uploads[key := str(len(self._uploads))] = (json.loads(request.data)["name"], [])
            return Response(headers={"Location": f"{request.base_url}?upload_id={key}"})
        name, parts = self._uploads[request.args["upload_id"]]
        parts.append(request.get_data())
        size = sum(map(len, parts))
        if not re.search(f"/{size}$", request.headers["Content-Range"]):
            return Response(status=308, headers={"Range": f"bytes=0-{size - 1}"})
        self.objects[name] = b"".join(parts)
        return _respond_json(self._make_metadata(name))


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    bucket, file = Bucket(), Path(sys.argv[1])
    bucket.objects[f"in/{file.name}"] = file.read_bytes()
    server = make_server("127.0.0.1", 0, bucket, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    env = os.environ | make_environment(server.port) | {"PYTHONPATH": ""}
    subprocess.run(sys.argv[3:], env=env, cwd="/", check=True)
    assert any(name.startswith("out/audio/") for name in bucket.objects)
