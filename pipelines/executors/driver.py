"""The process that runs Beam. `BeamExecutor` starts it, and sends the job on standard input.

It is a process of its own because the local runner can neither be stopped nor outlive a worker.
Beam is imported late, so that an error in importing it is reported like any other.
"""

import contextlib
import gc
import io
import logging
import os
import pickle
import re
import signal
import sys
import threading
import traceback
from typing import Any, NoReturn

from pipelines.executors.beam_executor import FAILED, WORKER_DIED, BeamExecutor
from transforms.chain import Chain


class _Driver:
    def __init__(self, error_pipe: int) -> None:
        self._error_pipe, self._cleanup = error_pipe, contextlib.ExitStack()
        self._result: Any = None

    def run(
        self, executor: BeamExecutor, chain: Chain, shards: dict[str, float], package: str | None
    ) -> NoReturn:
        try:
            if executor.needs_beam(shards):
                executor.prepare_driver(chain, shards)
                _finish_starting()
                self._run_pipeline(executor, chain, shards, package)
            else:
                _finish_starting()
                executor.run_in_driver(chain, shards)
        except BaseException as error:
            traceback.print_exc()
            self._exit(FAILED, extract_cause(error))
        self._exit(0, "")

    def _run_pipeline(
        self, executor: BeamExecutor, chain: Chain, shards: dict[str, float], package: str | None
    ) -> None:
        import apache_beam as beam
        from apache_beam.options.pipeline_options import PipelineOptions

        signal.signal(signal.SIGTERM, self._cancel)
        threading.excepthook = self._handle_thread_error
        job = self._cleanup.enter_context(executor.open_job(chain, shards))
        flags = [f"--extra_package={package}", *job.flags] if package else job.flags
        pipeline = beam.Pipeline(job.runner, PipelineOptions(flags, save_main_session=False))
        pipeline | "Shards" >> beam.Create(job.shards) | chain.label >> beam.ParDo(job.dofn)
        self._result = pipeline.run()
        state = self._result.wait_until_finish()
        if state not in (None, "DONE"):
            raise RuntimeError(f"the runner ended in the state {state}")

    def _exit(self, status: int, message: str) -> NoReturn:
        os.write(self._error_pipe, message[:2000].encode(errors="replace"))
        with contextlib.suppress(Exception):
            self._cleanup.close()
        os._exit(status)

    def _handle_thread_error(self, event: threading.ExceptHookArgs) -> None:
        from pipelines.executors.beam_internals import is_worker_death

        traceback.print_exception(event.exc_value)
        if is_worker_death(event.exc_value):
            self._exit(WORKER_DIED, str(event.exc_value))

    def _cancel(self, *_: Any) -> NoReturn:
        """Cancel the job, so that it is not left running on a cluster."""
        with contextlib.suppress(Exception):
            self._result.cancel()
        self._exit(FAILED, "")


def _finish_starting() -> None:
    gc.enable()
    sys.stdin = io.StringIO()  # or a user's model that asks a question would wait for ever
    threading.Thread(target=_die_with_parent, daemon=True).start()
    logging.basicConfig(level=logging.INFO, force=True)


def _die_with_parent() -> None:
    """Kill the driver and its workers when standard input closes, as it does even on `kill -9`."""
    while os.read(0, 1):
        pass
    os.killpg(0, signal.SIGKILL)


def extract_cause(error: BaseException) -> str:
    """Return a worker's own message, which runners bury in Python's and Java's stack traces."""
    if isinstance(error, ImportError):
        return str(error)
    from pipelines.executors.beam_internals import strip_step_name

    text = str(error)
    ours = re.findall(r"(?:StorageError|InputError|MissingClientError): (.+)", text)
    # Java puts the innermost cause last, and its frames after its message.
    innermost = re.split(r"\n\t(?:at |\.\.\. )", text.rpartition("\nCaused by: ")[2])[0]
    line = ours[0] if ours else (innermost.strip() or repr(error)).splitlines()[-1]
    return strip_step_name(line)


if __name__ == "__main__":
    gc.disable()  # imports leave no garbage, and looking for it takes a fifth of their time
    with contextlib.suppress(EOFError):  # the command was killed before it had a job
        _Driver(int(sys.argv[1])).run(*pickle.load(sys.stdin.buffer))
