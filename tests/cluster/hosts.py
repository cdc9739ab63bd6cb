"""Hosts made of namespaces. They share a bridge and the installed code, and have no route out."""

import itertools
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from tests.cluster.ray_start import AGENT_PORTS
from tests.cluster.services import QUIET, wait_for
from tests.namespaces import need, unshare

CHECKOUT = Path(__file__).parents[2]
SWITCH = "10.77.0.1"
_RAY_PORT = 6379

_NO_CALLS_OUT = QUIET | {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
}
# A silent node is dead after about 12 s. Less would lose healthy ones on a busy machine.
_TIMEOUTS = {
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "3000",
    "RAY_health_check_failure_threshold": "3",
    "RAY_raylet_start_wait_time_s": "120",
}


class Namespaces:
    """Held by a shell that ends with its input, so they go even if the test is killed."""

    def __init__(self, *flags):
        command = [*unshare(*flags), "--fork", "bash", "-c", "echo; read"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._holder.stdout.readline(), "unshare failed"
        self.pid = psutil.Process(self._holder.pid).children()[0].pid
        self.prefix = ["nsenter", f"--target={self.pid}", *flags]

    def close(self):
        if self._holder.returncode is None:
            self._holder.communicate()

    def shell(self, script, *arguments):
        command = [*self.prefix, "bash", "-ec", script, "-", *map(str, arguments)]
        subprocess.run(command, check=True)


class Network(ExitStack):
    """Services run on the switch, behind `prefix`. Hosts added later get `environment`."""

    def __enter__(self):
        need(os.name == "posix" and os.geteuid() == 0, "needs root")
        self.switch = Namespaces("--net")
        self.callback(self.switch.close)
        self.prefix = self.switch.prefix
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="h", dir="/tmp")))
        self.token = secrets.token_hex(32)
        self.environment = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": self.token}
        self._numbers = itertools.count(2)
        self.switch.shell(
            """ip link set lo up
            ip link add name switch type bridge
            ip address add "$1/24" dev switch
            ip link set switch address 02:00:00:00:00:01 up""",  # or it changes as hosts go
            SWITCH,
        )
        return self

    def host(self, name):
        host = Host(self, name, next(self._numbers))
        self.callback(host.kill)
        host.set_up()
        return host


class Host:
    """Its home has the same path on every host, and other content. The test sees it as `files`."""

    def __init__(self, network, name, number):
        self.name, self.ip = name, f"10.77.0.{number}"
        self.label = f"{name} ({self.ip})"
        self.ray_address = f"{self.ip}:{_RAY_PORT}"
        self._network, self._port, self._commands = network, f"port{number}", []
        self._spaces = Namespaces("--net", "--mount", "--uts", "--pid")
        self.files = Path(f"/proc/{self._spaces.pid}/root{network.home}")
        self.environment = _NO_CALLS_OUT | _TIMEOUTS | network.environment
        self.environment |= dict.fromkeys(["HOME", "TMPDIR", "TRAIL"], str(network.home))
        self.environment |= {"PATH": os.environ["PATH"], "PYTHONPATH": str(CHECKOUT)}

    def set_up(self):
        self._network.switch.shell(
            """ip link add name "$1" type veth peer name eth0 netns "$2"
            ip link set "$1" master switch up""",
            self._port,
            self._spaces.pid,
        )
        self._spaces.shell(
            """mount -t proc proc /proc
            mount -t tmpfs tmpfs /dev/shm
            mount -t tmpfs tmpfs "$1"
            cd "$1"
            echo '{}' >ray_bootstrap_config.yaml  # without it Ray probes cloud metadata addresses
            printf '127.0.0.1 localhost\n%s %s\n' "$2" "$3" >.hosts
            mount --bind .hosts /etc/hosts
            [ ! -e /etc/resolv.conf ] || mount --bind /dev/null /etc/resolv.conf
            hostname "$3"
            ip link set lo up
            ip address add "$2/24" dev eth0
            ip link set eth0 up
            [ -z "$(ip route show default)" ]""",
            self._network.home,
            self.ip,
            self.name,
        )

    def start(self, *arguments, **variables):
        """Runs Python with these arguments, in the home folder."""
        enter = [*self._spaces.prefix, "env", f"--chdir={self._network.home}", sys.executable]
        command = Command([*enter, *map(str, arguments)], self.environment | variables)
        self._commands.append(command)
        return command

    def episweep(self, *arguments):
        return self.start("-m", "episweep", *arguments)

    def start_ray(self, head=None):
        """A node with one CPU. It is the head unless it is given one."""
        start = ["start", f"--node-ip-address={self.ip}", *AGENT_PORTS]
        start += ["--num-cpus=1", "--num-gpus=0", "--object-store-memory=100000000"]
        start += [f"--address={head.ray_address}"] if head else ["--head", f"--port={_RAY_PORT}"]
        return self.start("-m", "tests.cluster.ray_start", *start)

    def looked_for_the_internet(self):
        """Without a route that fails, and Ray says so."""
        logs = [log for log in self.files.glob("ray/session_2*/logs/*") if log.is_file()]
        assert logs
        texts = [log.read_text(errors="replace") for log in logs]
        texts += [command.out + command.err for command in self._commands]
        return any("via external connectivity" in text for text in texts)

    def edit_installed(self, file, addition):
        """On this host alone."""
        (self.files / file.name).write_text(file.read_text() + addition)
        self._spaces.shell('mount --bind "$1" "$2"', self._network.home / file.name, file)

    def kill_process(self, pid, signal="KILL"):
        """By its id on this host. False if it had ended."""
        command = [*self._spaces.prefix, "bash", "-c", 'kill "-$1" "$0"', str(pid), signal]
        return not subprocess.run(command, capture_output=True).returncode

    def cut_off(self):
        """Its packets vanish, and neither side is told."""
        self._network.switch.shell('ip link set "$1" nomaster', self._port)

    def reconnect(self):
        self._network.switch.shell('ip link set "$1" master switch', self._port)

    def kill(self):
        """The kernel kills every process of a namespace when the first one ends."""
        self._spaces.close()
        while self._commands:
            self._commands.pop().close()


class Command:
    def __init__(self, command, environment):
        out, err = self._streams = os.memfd_create("out"), os.memfd_create("err")
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=err,
            env=environment,
            start_new_session=True,
        )

    out = property(lambda self: self._read(0))
    err = property(lambda self: self._read(1))

    @property
    def running(self):
        return self._process.poll() is None

    def succeed(self, seconds=300):
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        assert self._process.returncode == 0, f"{self._process.returncode}: {self.out}{self.err}"
        return self

    def run_until(self, condition, what):
        wait_for(lambda: condition() or not self.running, what)
        assert self.running, f"it ended before {what}: {self.err}"

    def kill(self):
        """The command alone, and not what it started. False if it had ended."""
        with suppress(psutil.NoSuchProcess):
            while self.running and not (inner := psutil.Process(self._process.pid).children()):
                pass
            if self.running:
                inner[0].kill()
        return self._process.wait() == -9

    def close(self):
        self._process.wait()
        for stream in self._streams:
            os.close(stream)

    def _read(self, number):
        return os.pread(self._streams[number], 1 << 24, 0).decode(errors="replace")
