"""A real one-node SLURM on loopback, in a scratch folder."""

import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from launching import wait_for


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _configuration(folder):
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": _free_port(),
        "SlurmdPort": _free_port(),
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.socket",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "StateSaveLocation": f"{folder}/state",
        "SlurmdSpoolDir": f"{folder}/spool",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "ReturnToService": 2,
        "KillWait": 10,
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=32",
        "PartitionName": "debug Nodes=localhost Default=YES State=UP",
    }
    for daemon in ("Slurmctld", "Slurmd"):
        settings[f"{daemon}PidFile"] = f"{folder}/{daemon}.pid"
        settings[f"{daemon}LogFile"] = f"{folder}/{daemon}.log"
    return "".join(f"{key}={value}\n" for key, value in settings.items())


class Slurm:
    def __init__(self, folder):
        self.environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}

    def __call__(self, *words, env=None, check=True, **options):
        return subprocess.run(
            [str(word) for word in words],
            env=self.environment | (env or {}),
            capture_output=True,
            text=True,
            check=check,
            timeout=60,
            **options,
        ).stdout.strip()

    def job(self, job):
        fields = self("scontrol", "--oneliner", "show", "job", job).split()
        return dict(field.split("=", 1) for field in fields if "=" in field)

    def run_to_end(self, job, timeout=240):
        hurried = {"0"}

        def ended():
            state = self.job(job)
            if state["JobState"] == "PENDING" and state["Restarts"] not in hurried:
                # A requeued job would wait two minutes. In the same second, it cannot start at all.
                self("scontrol", "update", f"JobId={job}", "StartTime=now+3")
                hurried.add(state["Restarts"])
            return state["JobState"] in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")

        wait_for(ended, timeout, every=0.3)
        return self.job(job)


@contextmanager
def running_slurm(folder):
    (folder / "slurm.conf").write_text(_configuration(folder))
    slurm = Slurm(folder)
    with ExitStack() as stack:

        def daemon(*words):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = subprocess.Popen(words, env=slurm.environment, **quiet)
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)

        slurm("mungekey", "--create", "--keyfile", folder / "munge.key")
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "log", "seed")]
        daemon("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists)
        daemon("slurmctld", "-D")
        daemon("slurmd", "-D", "-N", "localhost")
        wait_for(lambda: slurm("sinfo", "-h", "-o", "%t", check=False) == "idle", every=0.3)
        stack.callback(slurm, "scancel", "--partition=debug", check=False)
        yield slurm
