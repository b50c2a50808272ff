"""Each client that speaks HTTP must time out, and honour proxies."""

import contextlib
import http.client
import os
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import aiohttp
import fsspec
import pytest

from transforms import storage
from transforms.storage.files import download
from transforms.storage.locations import get_filesystem
from transforms.storage.ranges import open_file

DATA = bytes(range(30))


@contextlib.contextmanager
def serve(answer):
    """Yield the address of a server that hands every request to `answer`, and those requests."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(f"{self.command} {self.path}")
            with contextlib.suppress(ConnectionError):
                answer(self)

        do_HEAD = do_CONNECT = do_POST = do_PUT = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


def send_headers(request, status=200):
    request.send_response(status)
    request.send_header("Content-Length", str(len(DATA) if status == 200 else 0))
    request.end_headers()


def forward(request):
    """Be a proxy for plain HTTP, to this machine only."""
    url = urlsplit(request.path)
    if request.command == "CONNECT" or url.hostname != "127.0.0.1":
        return send_headers(request, 502)
    with contextlib.closing(http.client.HTTPConnection(url.netloc)) as origin:
        origin.request(request.command, f"{url.path}?{url.query}", headers=dict(request.headers))
        answer = origin.getresponse()
        request.send_response_only(answer.status)
        for header in answer.getheaders():
            request.send_header(*header)
        request.end_headers()
        request.wfile.write(answer.read())


@pytest.fixture
def proxied(monkeypatch):
    """Start a proxy, name it in the environment, and yield the requests that reach it."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with serve(forward) as (address, requests):
        for name in ("HTTP_PROXY", "HTTPS_PROXY"):
            monkeypatch.setenv(name, f"http://{address}")
        yield requests


def test_a_download_may_take_longer_than_any_timeout(tmp_path, monkeypatch):
    def trickle(request):
        send_headers(request)
        for byte in DATA:
            request.wfile.write(bytes([byte]))
            time.sleep(0.07)

    monkeypatch.setattr("transforms.storage.locations.STALL_TIMEOUT_S", 1.5)
    monkeypatch.setattr("aiohttp.client.DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.5))
    with serve(trickle) as (address, requests):
        download(f"http://{address}/a.wav", str(tmp_path / "a.wav"))
    assert ((tmp_path / "a.wav").read_bytes(), requests) == (DATA, ["GET /a.wav"])


@pytest.mark.parametrize("silent", ["before the headers", "in the body", "as a proxy"])
def test_a_stalled_download_times_out_and_is_no_missing_file(
    tmp_path, monkeypatch, proxied, silent
):
    def stall(request):
        if silent == "in the body":
            send_headers(request)
            request.wfile.write(DATA[:9])
        request.rfile.read(1)  # until the client hangs up

    monkeypatch.setattr("transforms.storage.locations.STALL_TIMEOUT_S", 0.1)
    with serve(stall) as (address, _):
        monkeypatch.delenv("HTTP_PROXY")
        monkeypatch.setenv("HTTPS_PROXY", f"http://{address}")
        url = f"{'https' if silent == 'as a proxy' else 'http'}://{address}/a.wav"
        with pytest.raises(storage.StorageError, match=r"(?i)cannot read .*a\.wav: .*timeout"):
            download(url, str(tmp_path / "a.wav"))


def test_gcs_has_the_same_timeout(on_gcs):
    timeout = get_filesystem("gs://bucket/a.wav")[0].requests_timeout
    assert (timeout.total, timeout.sock_read) == (None, 60)


@pytest.mark.parametrize("bypass", [False, True])
def test_every_request_heeds_the_proxy_variables(store, proxied, tmp_path, monkeypatch, bypass):
    store.put("a.wav", DATA)
    if bypass:
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    url, before = f"{store.url}/a.wav", len(store.middleware.requests)
    assert storage.stat(url).size == len(DATA)
    download(url, str(tmp_path / "a.wav"))
    with open_file(url) as file:
        assert file.read(30) == storage.read(url) == (tmp_path / "a.wav").read_bytes() == DATA
    assert len(proxied) == (0 if bypass else len(store.middleware.requests) - before)


@pytest.mark.parametrize("chain", ["", "simplecache::"])
def test_https_is_tunnelled_through_the_proxy(proxied, chain):
    with serve(send_headers) as (address, direct), pytest.raises((storage.StorageError, OSError)):
        storage.read(f"{chain}https://{address}/a.wav")
    assert (set(proxied), direct) == ({f"CONNECT {address}"}, [])


def test_the_users_own_fsspec_settings_are_kept(monkeypatch):
    settings = {"client_kwargs": {"headers": {"X-Key": "k"}, "trust_env": False}}
    monkeypatch.setitem(fsspec.config.conf, "https", settings)
    session = get_filesystem("https://127.0.0.1/a.wav")[0].client_kwargs
    assert session.pop("timeout").total is None
    assert session == settings["client_kwargs"]
