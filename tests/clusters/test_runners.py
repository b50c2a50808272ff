"""Jobs run on Dask and on the portable runner, and Dataflow's are built offline."""

import os
import re
import shutil
import sys
import tarfile
from unittest import mock

import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from pipelines.executors.package import build_package
from pipelines.executors.portable import PortableExecutor
from pipelines.executors.registry import choose_executor
from pipelines.job_options import JobOptions
from tests.support import (
    DATAFLOW,
    ONE_FILE_SHARDS,
    ROOT,
    env_with_hook,
    find_free_port,
    is_listening,
    make_open_hook,
    read_audio_bytes,
    read_rows,
    read_staged_requirements,
    run_cli,
    run_cli_without_beam,
    wait_for,
)
from tests.user_packages import write_user_packages

LOCALHOST_POOL = ["--environment_type=EXTERNAL", "--environment_config=localhost:50000"]
ON_LOOPBACK = (
    "import runpy, socket, sys; from pipelines.executors import beam_internals;"
    "beam_internals.listen_on_loopback(); socket.getfqdn = lambda: 'localhost';"
    "name = 'apache_beam.runners.' + sys.argv.pop(1);"
    "runpy.run_module(name, run_name='__main__', alter_sys=True)"
)


def test_dask_gives_the_same_bytes_though_a_worker_is_killed(tmp_path, spawn, corpus, local_run):
    """The scheduler and the workers have a user's packages of our names first on their path."""
    from distributed import Client

    port, killed = find_free_port(), tmp_path / "killed"
    address, on_loopback = f"tcp://127.0.0.1:{port}", ["--no-dashboard", "--host", "127.0.0.1"]
    on_loopback += ["--dashboard-address", "127.0.0.1:0"]
    kill = f"os.path.exists('{killed}') or (os.mkdir('{killed}'), os.kill(os.getpid(), 9))"
    env = env_with_hook(tmp_path, make_open_hook("u06.wav", kill))
    env = write_user_packages(tmp_path / "user", "package", env=env)
    spawn("-m", "distributed.cli.dask_scheduler", "--port", port, *on_loopback, env=env)
    two_workers = ["--nworkers=2", "--nthreads=1", *on_loopback]
    spawn("-m", "distributed.cli.dask_worker", address, *two_workers, env=env)
    with Client(address, timeout=60) as client:
        client.wait_for_workers(2, timeout=60)
    flags = ["--", "--runner=DaskRunner", f"--dask_client_address={address}"]
    run_cli("dereverb", corpus, "-o", tmp_path / "out", *ONE_FILE_SHARDS, *flags)
    assert killed.exists()
    with Client(address) as client:
        assert not client.run_on_scheduler(
            lambda dask_scheduler: [x for x in dask_scheduler.worker_plugins if "kpfcp" in x]
        )
    assert read_audio_bytes(tmp_path / "out") == read_audio_bytes(local_run)

    arguments = ["evaluate", corpus / "s0/u04.wav", "--t60", 0.3, "--methods", "gtcrn", "-o"]
    run_cli(*arguments, tmp_path / "there", *flags)
    run_cli_without_beam(*arguments, tmp_path / "here")
    assert read_rows(tmp_path / "there") == read_rows(tmp_path / "here")


def test_a_refused_launch_leaves_the_output_as_it_was(tmp_path, corpus, local_run):
    out = shutil.copytree(local_run, tmp_path / "out")
    flags = ["--overwrite", "--", "--runner=DaskRunner", "--dask_client_address=tcp://127.0.0.1:1"]
    # This path imports Beam's runner first, which would otherwise keep the mock for later tests.
    with mock.patch(
        "pipelines.executors.dask.distributed.Client", side_effect=OSError("timed out")
    ):
        for folder in (out, tmp_path / "new"):
            assert "cannot reach" in run_cli_without_beam(
                "dereverb", corpus, "-o", folder, *flags, status=1
            )
    assert read_audio_bytes(out) == read_audio_bytes(local_run)
    assert not any((tmp_path / "new").iterdir())


def test_dask_starts_its_own_cluster_and_no_task_carries_the_weights(tmp_path, corpus, local_run):
    measure_task = (
        "import os, pickle, sys\n"
        "def hook(event, arguments):\n"
        "    frame = event == 'open' and 'u04.wav' in str(arguments[0]) and sys._getframe()\n"
        "    while frame and frame.f_code.co_name != 'apply_dofn_to_bundle':\n"
        "        frame = frame.f_back\n"
        "    if frame:\n"
        "        task = frame.f_locals['do_fn_invoker_args'][0].do_fn\n"
        f"        open('{tmp_path}/size', 'w').write(str(len(pickle.dumps(task))))\n"
        "sys.addaudithook(hook)\n"
    )
    arguments = ["dereverb", corpus, "-o", tmp_path / "out", "--workers", 1]
    run_cli(*arguments, "--", "--runner=DaskRunner", env=env_with_hook(tmp_path, measure_task))
    assert read_audio_bytes(tmp_path / "out") == read_audio_bytes(local_run)
    assert int((tmp_path / "size").read_text()) < 1000


def test_the_portable_job_service_with_a_worker_pool(tmp_path, spawn, corpus, local_run):
    """The pool starts its workers in a folder that has a user's modules of our names."""
    write_user_packages(tmp_path, "module")
    jobs, pool = find_free_port(), find_free_port()
    spawn("-c", ON_LOOPBACK, "portability.local_job_service_main", "--port", jobs)
    env = os.environ | {"PATH": os.path.dirname(sys.executable)}  # the pool starts `python`
    spawn("-c", ON_LOOPBACK, "worker.worker_pool_main", "--service_port", pool, env=env)
    wait_for(lambda: is_listening(jobs) and is_listening(pool))
    flags = ["--runner=PortableRunner", f"--job_endpoint=localhost:{jobs}"]
    flags += ["--environment_type=EXTERNAL", f"--environment_config=localhost:{pool}"]
    run_cli("dereverb", corpus, "-o", tmp_path / "out", *ONE_FILE_SHARDS, "--", *flags)
    assert read_audio_bytes(tmp_path / "out") == read_audio_bytes(local_run)


@pytest.mark.parametrize(
    ("flags", "seconds"), [((), 365 * 86_400), (("--job_server_timeout=7",), 7)]
)
def test_a_portable_job_has_no_time_limit_unless_the_user_sets_one(flags, seconds):
    executor = choose_executor(JobOptions("out", beam_args=("--runner=FlinkRunner", *flags)))
    with executor.open_job(None, {}) as job:
        assert PipelineOptions(job.flags).get_all_options()["job_server_timeout"] == seconds


@pytest.mark.parametrize(
    ("protocol", "client"), [("file", []), ("s3", ["s3fs"]), ("https", ["fsspec[http]"])]
)
def test_the_staged_package_needs_the_clients_of_the_jobs_urls(tmp_path, protocol, client):
    package = build_package(str(tmp_path), mock.Mock(steps=()), [protocol])
    assert read_staged_requirements(package) & {"s3fs", "gcsfs", "fsspec[http]", "torch"} == set(
        client
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--runer=DaskRunner", "did you mean --runner?"),
        ("runner=DaskRunner", "did you mean --runner?"),
        ("--runner=DaskRuner", "did you mean DaskRunner?"),
        ("--runner=DaskRunner --dask-client-address x", "did you mean --dask_client_address?"),
        ("--runner=FlinkRunner --paralelism=4", "did you mean --parallelism?"),
        ("--dask_client_address=tcp://scheduler:8786", "needs --runner=DaskRunner"),
        ("--direct_num_workers=many", "invalid int value"),
        ("--dry-run", "put it before"),
        ("--dry_run=true", "put --dry-run before"),
    ],
)
def test_a_wrong_beam_flag_is_refused_before_anything_is_written(tmp_path, corpus, flags, message):
    out = tmp_path / "out"
    assert message in run_cli_without_beam(
        "dereverb", corpus, "-o", out, "--", *flags.split(), status=2
    )
    assert not out.exists()


def test_a_job_servers_own_flags_pass():
    flags = ("--runner=FlinkRunner", "--execution_mode_for_batch", "BATCH_FORCED")
    assert isinstance(choose_executor(JobOptions("out", beam_args=flags)), PortableExecutor)


def test_the_manuals_launches_have_only_flags_that_beam_knows(capsys, monkeypatch):
    monkeypatch.setattr("pipelines.executors.registry.is_installed", lambda _: True)  # PyFlink
    text = (ROOT / "docs/clusters.md").read_text().replace("\\\n", "")
    launches = re.findall(r"(?m)^kpfcp .* -- (.*)$", text)
    for flags in launches:
        choose_executor(JobOptions("out", beam_args=tuple(flags.split())))
    assert len(launches) >= 4 and not capsys.readouterr().err


def test_a_dataflow_dry_run_stages_a_package_that_stands_alone(tmp_path, corpus):
    arguments = ["dereverb", corpus, "-o", tmp_path / "out", "--shared-filesystem", "--", *DATAFLOW]
    printed = run_cli(*arguments, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert not (tmp_path / "out").exists()
    with tarfile.open(re.search("Staged package: (.*)", printed)[1]) as archive:
        files = {name.partition("/")[2] for name in archive.getnames()}
    assert "gcsfs" in read_staged_requirements(archive.name)
    assert {"setup.py", "kpfcp_core/weights/default.safetensors"} < files
    assert {"kpfcp_core/native/kernels.h", "kpfcp_core/native/filters/rls.h"} < files
    assert not [name for name in files if name.endswith(".so")]


@pytest.mark.parametrize(
    "flags",
    [DATAFLOW, ["--runner=FlinkRunner"],
     ["--runner", "PortableRunner", "--environment_type=EXTERNAL", "--environment_config=pool:1"],
     ["--runner=PortableRunner", "--job_endpoint=jobserver:8099", *LOCALHOST_POOL],
     ["--runner=FlinkRunner", "--flink_master=flink:8081", *LOCALHOST_POOL]],
)  # fmt: skip
def test_local_paths_are_refused_for_remote_workers(tmp_path, corpus, flags):
    assert "cannot reach the local path" in run_cli_without_beam(
        "simulate", corpus, "-o", tmp_path / "o", "--", *flags, status=2
    )
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("s3fs", ["s3://bucket/in"], "s3"),
        ("gcsfs", ["gs://bucket/in"], "gcp"),
        ("distributed", ["--", "--runner=DaskRunner"], "dask"),
    ],
)
def test_a_missing_extra_names_its_command(tmp_path, corpus, module, arguments, extra):
    env = env_with_hook(tmp_path, f"import sys; sys.modules[{module!r}] = None")
    printed = run_cli("dereverb", "-o", tmp_path / "out", corpus, *arguments, env=env, status=2)
    assert f"pip install '.[{extra}]'" in printed
