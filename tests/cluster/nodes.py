"""A real SLURM cluster on one machine: a login node and three compute nodes, in Linux namespaces.

Each node has its own host name, processes, network, /run and /dev/shm, and shares the other files.
Their links meet at a bridge in the login node's namespace, so no traffic can leave the cluster.
"""

import os
import signal
import subprocess
from pathlib import Path

from launching import descendants, wait_for

COMPUTE_NODES = ("n1", "n2", "n3")
SCRATCH = Path("/run/scratch")  # a folder that each node has to itself
_ADDRESSES = {name: f"10.42.0.{n}" for n, name in enumerate(("login", *COMPUTE_NODES), start=1)}
_NAMESPACES = ("--uts", "--ipc", "--net", "--mount", "--pid")
_PASSED_ON = ("HPCSIM_CACHE_DIR", "PYTHONPATH", "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
_ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL", "PREEMPTED")
# A job in the last one preempts those in the others. No test waits for the grace time to end.
_PARTITIONS = {
    "debug": "Default=YES",
    "grace": "GraceTime=900",
    "urgent": "PriorityTier=2 PreemptMode=OFF",
}

# A node's first process, with its name and the cluster's folder. It ends, and takes the node with
# it, when its input closes. So a test run that is killed leaves nothing behind.
_BOOT = f"""
hostname "$1"
mount -n -t tmpfs run /run
mount -n -t tmpfs shm /dev/shm
mount -n -t sysfs -o ro sys /sys
mount -n --bind "$2/hosts" /etc/hosts
mount -n --bind "$2/nsswitch.conf" /etc/nsswitch.conf
mkdir /run/munge /run/slurmd {SCRATCH}
ip link set lo up
munged --force --key-file="$2/munge.key" --log-file=/run/munge/log --seed-file=/run/munge/seed
echo up
read -r
"""


def _configuration(folder, changes):
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": "login",
        "SlurmUser": "root",
        "StateSaveLocation": folder / "state",
        "SlurmctldLogFile": folder / "slurmctld.log",
        "SlurmdLogFile": folder / "slurmd.%n.log",
        "SlurmdSpoolDir": "/run/slurmd",
        "TmpFS": SCRATCH,
        "MailProg": "/bin/true",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",
        "KillWait": 5,
        "NodeName": f"{','.join(COMPUTE_NODES)} CPUs=8",
        "PreemptType": "preempt/partition_prio",
        "PreemptMode": "REQUEUE",
    } | changes
    lines = [f"{key}={value}" for key, value in settings.items()]
    lines += [f"PartitionName={name} Nodes=ALL {rest}" for name, rest in _PARTITIONS.items()]
    return "\n".join([*lines, ""])


class Cluster:
    """Runs from `__enter__` to `__exit__`, with its own files in `folder`.

    `settings` replace those of slurm.conf.
    """

    def __init__(self, folder, **settings):
        self._settings = settings
        self._folder, self._nodes, self._down = folder, {}, set()
        self.environment = {name: os.environ[name] for name in _PASSED_ON if name in os.environ}
        self.environment |= {
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
            "LANG": "C.UTF-8",
            "HOME": str(folder),
            "TMPDIR": str(SCRATCH),
            "SLURM_CONF": str(folder / "slurm.conf"),
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            # Each node takes the machine's cores for its own, and reaches the others by TCP.
            "OMPI_MCA_hwloc_base_binding_policy": "none",
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,vader,tcp",
            "UCX_TLS": "self,tcp",
        }

    def __enter__(self):
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        for node in list(self._nodes):
            self.kill(node)

    def _start(self):
        hosts = {"localhost": "127.0.0.1"} | _ADDRESSES
        for name, text in {
            "slurm.conf": _configuration(self._folder, self._settings),
            "cgroup.conf": "CgroupPlugin=cgroup/v1\n",  # slurmd finds none from which to guess
            "hosts": "".join(f"{address} {host}\n" for host, address in hosts.items()),
            "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
        }.items():
            (self._folder / name).write_text(text)
        (self._folder / "munge.key").write_bytes(os.urandom(128))
        (self._folder / "munge.key").chmod(0o600)
        self._boot("login")
        self.run("ip", "link", "add", "switch", "address", "02:42:00:00:00:01", "type", "bridge")
        self._connect("login", "switch")
        self.run("slurmctld")
        for node in COMPUTE_NODES:
            self._boot(node)
            # Only the network is entered, since the login node cannot see the other node's pid.
            inside = ["nsenter", "--target", str(self._pid("login")), "--net"]
            peer = ["peer", "name", "eth0", "netns", str(self._pid(node))]
            link = ["ip", "link", "add", node, "master", "switch", "up", "type", "veth", *peer]
            subprocess.run([*inside, *link], env=self.environment, check=True)
            self._connect(node, "eth0")
            self.run("slurmd", node=node)
        idle = f"{len(COMPUTE_NODES)} idle"
        wait_for(lambda: self.run("sinfo", "-h", "-o", "%D %t", check=False) == idle, every=0.2)

    def _boot(self, node):
        unshare = ["unshare", *_NAMESPACES, "--fork", "--kill-child", "--mount-proc"]
        self._nodes[node] = process = subprocess.Popen(
            [*unshare, "bash", "-ec", _BOOT, "boot", node, self._folder],
            env=self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert process.stdout.readline() == b"up\n", f"{node} did not boot"

    def _connect(self, node, device):
        self.run("ip", "address", "add", f"{_ADDRESSES[node]}/24", "dev", device, node=node)
        self.run("ip", "link", "set", device, "up", node=node)

    def _pid(self, node):
        return descendants(self._nodes[node].pid)[0]

    def command(self, *words, node="login", cwd="/"):
        """The command line that runs `words` on a node."""
        enter = ["nsenter", "--target", self._pid(node), *_NAMESPACES, "env", f"--chdir={cwd}"]
        return [str(word) for word in (*enter, *words)]

    def run(self, *words, node="login", cwd="/", env=None, check=True):
        done = subprocess.run(
            self.command(*words, node=node, cwd=cwd),
            env=self.environment | (env or {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert not (check and done.returncode), done.stderr
        return done.stdout.strip()

    def processes(self, node, name):
        """The machine's own numbers for those of that name on a node."""
        names = {pid: Path(f"/proc/{pid}/comm") for pid in descendants(self._pid(node))}
        return [pid for pid, file in names.items() if _text(file) == name]

    def kill(self, node):
        """End every process of a node. The kernel closes their connections, as after a reboot."""
        process = self._nodes.pop(node)
        for first in descendants(process.pid)[:1]:
            os.kill(first, signal.SIGKILL)
        process.communicate(timeout=30)

    def cut_off(self, node):
        """Pull its cable. It still reaches the files, as it may over a network of their own."""
        self.run("ip", "link", "set", node, "down")

    def declare_down(self, node):
        """What SLURM does by itself once a node has been silent for SlurmdTimeout."""
        self.run("scontrol", "update", f"NodeName={node}", "State=DOWN", "Reason=silent")
        self._down.add(node)

    def _has_steps(self):
        working = self._nodes.keys() - self._down
        return any(self.processes(node, "slurmstepd") for node in working)

    def job(self, job):
        fields = self.run("scontrol", "--oneliner", "show", "job", job).split()
        return dict(field.split("=", 1) for field in fields if "=" in field)

    def preempt(self, job):
        """Take its nodes for an urgent job, and wait until it is back in the queue."""
        state = self.job(job)
        urgent = ["--partition=urgent", "--exclusive", f"--nodelist={state['NodeList']}"]
        self.run("sbatch", *urgent, "--output=/dev/null", "--wrap=true")

        def has_left():
            now = self.job(job)
            is_requeued = now["Restarts"] != state["Restarts"]
            assert is_requeued or now["JobState"] not in _ENDED, now["JobState"]
            return is_requeued and now["JobState"] == "PENDING"

        wait_for(has_left, 100, every=0.3)
        wait_for(lambda: not self.run("squeue", "--noheader", "--partition=urgent"), every=0.3)

    def restart(self, job):
        """Start a requeued job without the usual wait."""
        wait_for(
            lambda: self.job(job)["JobState"] == "PENDING" and not self._has_steps(), every=0.3
        )
        self.run("scontrol", "update", f"JobId={job}", "StartTime=now+2")

    def wait_for_requeue(self, job, timeout=100):
        """The job then stays in the queue until `restart` or `run_to_end`."""

        def has_left():
            state = self.job(job)
            assert state["JobState"] not in _ENDED or state["Restarts"] != "0", state["JobState"]
            return state["Restarts"] != "0"

        wait_for(has_left, timeout, every=0.3)

    def run_to_end(self, job, timeout=240):
        """Its last state, and how often it was requeued."""
        hurried = {"0"}

        def has_ended():
            state = self.job(job)
            is_waiting = state["JobState"] == "PENDING" and state["Restarts"] not in hurried
            # Steps linger for seconds, and break PMI-2 in a new step that has the same number.
            if is_waiting and not self._has_steps():
                # A requeued job would wait two minutes. In the same second, it cannot start at all.
                self.run("scontrol", "update", f"JobId={job}", "StartTime=now+2")
                hurried.add(state["Restarts"])
            return state["JobState"] in _ENDED

        wait_for(has_ended, timeout, every=0.3)
        state = self.job(job)
        return state["JobState"], int(state["Restarts"])


def _text(file):
    try:
        return file.read_text().strip()
    except OSError:  # the process has ended
        return None
