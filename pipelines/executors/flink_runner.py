"""A Beam runner that sends a job's graph, `Create | ParDo`, to Flink as a PyFlink batch job."""

import os
import sys
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState

from pipelines.executors.flink_cluster import FlinkCluster
from pipelines.executors.flink_worker import DoFnCaller

_DEFAULT_SETTINGS = {
    "python.executable": sys.executable,
    # Or a worker gets shards by the thousand, and cannot be stopped between them.
    "python.fn-execution.bundle.size": "1",
    # By default, the first lost worker fails the job. This strategy counts a task manager's slots
    # as one failure, and forgets failures after a quiet spell.
    "restart-strategy.type": "exponential-delay",
    "restart-strategy.exponential-delay.attempts-before-reset-backoff": "20",
    "restart-strategy.exponential-delay.max-backoff": "5 s",
    "restart-strategy.exponential-delay.reset-backoff-threshold": "5 min",
}
_FIXED_SETTINGS = {
    "execution.target": "remote",
    "execution.runtime-mode": "BATCH",
    "python.execution-mode": "process",  # thread mode works once in a task manager's life
    "python.metric.enabled": "false",  # PyFlink fails on the names of Beam's counters
}


class PyFlinkRunner(PipelineRunner):
    """Runs one DoFn on a list of strings. It translates no other graph, so it is not public."""

    def __init__(
        self, cluster: FlinkCluster, job_id: str, parallelism: int, settings: dict[str, str]
    ) -> None:
        self._cluster, self._job_id, self.parallelism = cluster, job_id, parallelism
        self.settings = {
            **_DEFAULT_SETTINGS,
            **settings,
            **_FIXED_SETTINGS,
            "rest.address": cluster.host,
            "rest.port": str(cluster.port),
            "$internal.pipeline.job-id": job_id,
        }

    def run_pipeline(self, pipeline: Any, options: Any) -> PipelineResult:
        steps = pipeline.transforms_stack[0].parts
        if [type(step.transform) for step in steps] != [beam.Create, beam.ParDo]:
            raise NotImplementedError("PyFlinkRunner runs only the graph `Create | ParDo`")
        create, pardo = steps
        self._submit(list(create.transform.values), pardo.transform.fn, pardo.full_label)
        return _FlinkResult(self._cluster, self._job_id)

    def _submit(self, elements: list[str], dofn: Any, label: str) -> None:
        """Build and send the job with Flink's client, which PyFlink runs in a Java process."""
        import pyflink
        from pyflink.common import Configuration, Types
        from pyflink.datastream import StreamExecutionEnvironment
        from pyflink.datastream.connectors import Sink
        from pyflink.java_gateway import get_gateway

        os.environ.setdefault("JVM_ARGS", "-XX:TieredStopAtLevel=1")  # it lives for seconds
        gateway, configuration = get_gateway(), Configuration()
        for key, value in self.settings.items():
            configuration.set_string(key, value)
        api = gateway.jvm.org.apache.flink.streaming.api
        # `get_execution_environment` would start a cluster here, unless `flink run` had called us.
        environment = StreamExecutionEnvironment(
            api.environment.StreamExecutionEnvironment(configuration._j_configuration)
        )
        jars = Path(pyflink.__file__).parent.glob("opt/flink-python*.jar")
        environment.add_jars(*(jar.as_uri() for jar in jars))  # clusters do not load it themselves
        # Each operator needs its parallelism. Flink would choose 1 for so few bytes of input.
        (
            environment.from_collection(elements, Types.STRING())
            .rebalance()
            .flat_map(DoFnCaller(dofn), Types.STRING())
            .name(label)
            .set_parallelism(self.parallelism)
            .sink_to(Sink(api.functions.sink.v2.DiscardingSink()))
            .set_parallelism(self.parallelism)
        )
        environment.execute_async(self.settings["pipeline.name"])
        gateway.shutdown()  # the job may run for days, and the REST API tells the rest


class _FlinkResult(PipelineResult):
    def __init__(self, cluster: FlinkCluster, job_id: str) -> None:
        super().__init__(PipelineState.RUNNING)
        self._cluster, self._job_id = cluster, job_id

    def wait_until_finish(self, duration: int | None = None) -> str:
        self._cluster.wait(self._job_id)
        self._state = PipelineState.DONE
        return self._state
