"""Starts a Slurm cluster of one node, from the packages that `.ci/slurm` has unpacked."""

import contextlib
import functools
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

from tests.support import wait_for

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
PluginDir={plugins}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=32 RealMemory=64000
PartitionName=main Nodes=localhost Default=YES State=UP
"""
"""The node claims enough for the manual's whole array, whatever this machine has."""


@contextlib.contextmanager
def start_slurm(packages, folder):
    """Yield the environment in which Slurm's commands, and `kpfcp`, reach the cluster."""
    interfaces = [name for _, name in socket.if_nameindex()]
    assert interfaces == ["lo"], "Slurm listens on every interface, so there must be no other"
    if os.getuid() or Path("/proc/self/setgroups").read_text().strip() == "deny":
        raise PermissionError("Slurm's daemons set their groups, so `make test-slurm` needs root")
    # Slurm resolves no address at all, unless the machine has one besides 127.0.0.1.
    subprocess.run(["ip", "address", "replace", "127.0.0.2/8", "dev", "lo"], check=True)

    plugins = next(packages.glob("usr/lib/*/slurm-wlm"))
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, plugins=plugins))
    programs = [Path(sys.executable).parent, packages / "usr/bin", packages / "usr/sbin"]
    variables = {
        "SLURM_CONF": str(folder / "slurm.conf"),
        "PATH": os.pathsep.join([*map(str, programs), os.environ["PATH"]]),
        "LD_LIBRARY_PATH": f"{plugins}{os.pathsep}{plugins.parent}",
    }
    environment = os.environ | variables
    subprocess.run(["mungekey", f"--keyfile={folder}/munge.key"], env=environment, check=True)
    with contextlib.ExitStack() as stack:

        def start(*command):
            log = stack.enter_context(open(folder / f"{command[0]}.log", "w"))
            daemon = subprocess.Popen(command, stdout=log, stderr=log, env=environment, cwd=folder)
            stack.enter_context(daemon)
            stack.callback(daemon.terminate)

        files = [f"--{x}-file={folder}/munge.{x}" for x in ("key", "pid", "seed")]
        # Without --force, it refuses a socket in a folder that other users cannot enter.
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists)
        start("slurmctld-wlm", "-D")
        start("slurmd-wlm", "-D", "-N", "localhost", "-d", f"{packages}/usr/sbin/slurmstepd-wlm")
        stack.callback(subprocess.run, ["scancel", "--me"], env=environment)
        ask = functools.partial(subprocess.run, capture_output=True, text=True, env=environment)
        wait_for(lambda: time.sleep(0.5) or "idle" in ask("sinfo").stdout.split())
        yield variables
