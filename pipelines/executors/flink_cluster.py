"""Asks a Flink cluster about itself and its jobs, through the job manager's REST API."""

import contextlib
import http.client
import json
import re
import time
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from kpfcp_core.errors import InputError

_DEFAULT_PORT = 8081
_REQUEST_TIMEOUT_S = 20
_MAX_SILENCE_S = 120  # long enough for a standby job manager to take over
_POLL_INTERVAL_S = 1
_REGISTRATION_S = 3
_FINAL_STATES = ("FINISHED", "FAILED", "CANCELED")
_NOT_INSTALLED = re.compile(
    r"""Cannot run program "[^"]*"|No module named '(pyflink|apache_beam|kpfcp_core)'"""
)
_NOT_WORTH_A_RETRY = re.compile(
    r'flink_worker\.py", line|ImportError|ModuleNotFoundError|NoResourceAvailableException'
)
"""Our code failed, or for minutes there was no slot. Any other failure may be a lost worker."""


class UnknownJobError(ConnectionError):
    """The server answers, but has no such job."""


@dataclass(frozen=True)
class FlinkCluster:
    """The address of a job manager's REST API, which is also that of its web page."""

    host: str
    port: int

    @classmethod
    def parse(cls, address: str) -> "FlinkCluster":
        """Read the value of `--flink_master`."""
        with contextlib.suppress(ValueError):
            url = urlsplit(address if "://" in address else f"http://{address}")
            if url.scheme == "http" and url.hostname and url.path in ("", "/") and not url.username:
                return cls(url.hostname, url.port or _DEFAULT_PORT)
        raise InputError(
            "PyFlinkRunner needs --flink_master=HOST:PORT, where a running cluster's job manager "
            "serves plain HTTP" + (f", and not {address}" if address else "")
        )

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def read_overview(self) -> tuple[str, int]:
        """Return the cluster's version of Flink, and how many slots its task managers have."""
        overview = self._request("GET", "/overview")
        if "flink-version" not in overview:
            raise ConnectionError(f"the server at {self} is not a Flink job manager")
        return overview["flink-version"], overview["slots-total"]

    def wait(self, job_id: str) -> None:
        """Return when the job has finished. Raise as soon as it is clear that it will not."""
        last_answer = time.monotonic()
        while True:
            try:
                if self._has_finished(job_id):
                    return
                last_answer = time.monotonic()
            except ConnectionError:
                if time.monotonic() - last_answer > _MAX_SILENCE_S:
                    raise
            time.sleep(_POLL_INTERVAL_S)

    def cancel(self, job_id: str) -> None:
        """Cancel the job, unless it has ended or never arrives."""
        deadline = time.monotonic() + _REGISTRATION_S  # a job that was just sent is not known yet
        while time.monotonic() < deadline:
            try:
                if self._read_state(job_id) not in _FINAL_STATES:
                    self._request("PATCH", f"/jobs/{job_id}?mode=cancel")
                return
            except UnknownJobError:
                time.sleep(_REGISTRATION_S / 10)

    def _has_finished(self, job_id: str) -> bool:
        state = self._read_state(job_id)
        if state == "FINISHED":
            return True
        if state == "CANCELED":
            raise RuntimeError(f"the job {job_id} was cancelled on the Flink cluster")
        if state == "FAILED":
            answer = self._request("GET", f"/jobs/{job_id}/execution-result")
            if result := answer.get("job-execution-result"):  # it comes a moment after the state
                raise RuntimeError(_explain(result["failure-cause"]["stack-trace"]))
            return False
        history = self._request("GET", f"/jobs/{job_id}/exceptions")["exceptionHistory"]
        for trace in (entry["stacktrace"] for entry in history["entries"]):
            if _NOT_INSTALLED.search(trace) or _NOT_WORTH_A_RETRY.search(trace):
                raise RuntimeError(_explain(trace))
        return False

    def _read_state(self, job_id: str) -> str:
        return self._request("GET", f"/jobs/{job_id}/status")["status"]

    def _request(self, method: str, path: str) -> Any:
        # Like Flink's own client, which sends the job, this goes through no proxy.
        connection = http.client.HTTPConnection(self.host, self.port, timeout=_REQUEST_TIMEOUT_S)
        try:
            with contextlib.closing(connection):
                connection.request(method, path)
                response = connection.getresponse()
                body = response.read()
            if response.status < 300:
                return json.loads(body)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise ConnectionError(f"no Flink job manager answers at {self}: {error}") from error
        kind = UnknownJobError if response.status == 404 else ConnectionError
        raise kind(f"the server at {self} answers {path} with {response.status} {response.reason}")


def _explain(trace: str) -> str:
    """Return advice if a task manager lacks our environment, or else the stack trace itself."""
    if missing := _NOT_INSTALLED.search(trace):
        return (
            f"a Flink task manager cannot start kpfcp ({missing[0]}): install '.[flink]' on each, "
            "at this machine's path, or name their Python with --flink_conf=python.executable=PATH"
        )
    return trace
