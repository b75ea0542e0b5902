"""Builds a Parley topology document in Mininet, with a controller and agents.

    site = Site(["examples/uplink.yaml"])
    with running(site) as net:
        net.pingAll()
"""

import contextlib
import ctypes
import ipaddress
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, Callable, Dict, Iterator, List, Optional, Sequence

from mininet.log import warn
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topo import Topo

__all__ = ["ParleyError", "Site", "SiteNet", "SiteTopo", "running"]


class ParleyError(Exception):
    """The documents were refused, or the network cannot be built."""


def _find_binary() -> str:
    built = Path(__file__).resolve().parent.parent / "bin" / "parley"
    for candidate in (os.environ.get("PARLEY_BINARY"), str(built), "parley"):
        found = candidate and shutil.which(candidate)
        if found:
            return found
    raise ParleyError("cannot find parley; run 'make build', or set PARLEY_BINARY")


class Site:
    """Documents that parley has checked, and where their controller will listen."""

    def __init__(self, files: Sequence[str], agentless: Sequence[str] = (),
                 http: str = "127.0.0.1:7680", openflow_port: int = 6653) -> None:
        self.binary = _find_binary()
        self.file_flags = [flag for path in files for flag in ("-f", path)]
        self.agentless, self.http, self.openflow_port = set(agentless), http, openflow_port
        self.network: Dict[str, Any] = json.loads(self.parley("check", "-o", "json", *self.file_flags))["network"]
        for host in self.network["hosts"]:
            if not host["switch"]:
                raise ParleyError(f"{host['name']} is in a rack with no switch; 'parley lab up' can build that")
        unknown = self.agentless - {host["name"] for host in self.network["hosts"]}
        if unknown:
            raise ParleyError(f"no topology has the hosts {sorted(unknown)}")

    def parley(self, *args: str) -> str:
        """Runs the parley command, and returns its output."""
        result = subprocess.run([self.binary, *args], capture_output=True, text=True)
        if result.returncode != 0:
            raise ParleyError(result.stderr.strip())
        return result.stdout


class SiteTopo(Topo):  # type: ignore[misc]
    """The switches, links and hosts of a Site."""

    def build(self, site: Site) -> None:
        self.site = site
        datapath = "kernel" if _has_kernel_datapath() else "user"
        for switch in site.network["switches"]:
            self.addSwitch(switch["name"], cls=OVSSwitch, dpid=f"{int(switch['dpid'], 16):016x}",
                           datapath=datapath, failMode="secure")
        for link in site.network["links"]:
            self._join(link["from"]["switch"], link["from"]["port"], link["to"]["switch"], link["to"]["port"])
        for host in site.network["hosts"]:
            self.addHost(host["name"], ip=None)
            self._join(host["name"], 0, host["switch"], host["port"])

    def _join(self, a: str, port_a: int, b: str, port_b: int) -> None:
        for interface in (f"{a}-eth{port_a}", f"{b}-eth{port_b}"):
            if len(interface) > 15:
                raise ParleyError(f"the interface name {interface} has more than 15 characters; use a shorter name")
        self.addLink(a, b, port1=port_a, port2=port_b)


def _has_kernel_datapath() -> bool:
    if shutil.which("modprobe"):
        subprocess.run(["modprobe", "-q", "openvswitch"])
    return os.path.isdir("/sys/module/openvswitch")


class SiteNet(Mininet):  # type: ignore[misc]
    """A Mininet of a SiteTopo. Its start returns when the policy is enforced."""

    def __init__(self, topo: SiteTopo, **options: Any) -> None:
        self.site = topo.site
        self._processes: List["subprocess.Popen[bytes]"] = []
        self._folder: Optional[str] = None
        options["controller"] = lambda name: _Controller(name, ip="127.0.0.1", port=self.site.openflow_port)
        super().__init__(topo, **options)

    def start(self) -> None:
        try:
            self._start_controller()
            super().start()
            self._shape_links()
            for host in self.site.network["hosts"]:
                self._start_host(host)
            self._wait(self._check_enforced)
            if not _has_kernel_datapath():
                _widen_sockets(self.switches[0].name)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        for process in self._processes:
            process.terminate()
        for process in self._processes:
            process.wait()
        if self._folder:
            super().stop()
            shutil.rmtree(self._folder)
        self._processes, self._folder = [], None

    def _spawn(self, name: str, popen: Callable[..., Any], *args: str) -> None:
        with open(f"{self._folder}/{name}.log", "wb") as log:
            self._processes.append(popen([self.site.binary, *args], stdout=log, stderr=log))

    def _start_controller(self) -> None:
        self._folder = tempfile.mkdtemp(prefix="parley-")
        # Hosts have no route to the controller, so their agents use a socket file.
        self._spawn("controller", lambda argv, **kw: subprocess.Popen(argv, start_new_session=True, **kw),
                    "controller", "--data-dir", f"{self._folder}/data", "--http", self.site.http,
                    "--grpc", f"unix:{self._folder}/agents.sock", "--openflow", f"127.0.0.1:{self.site.openflow_port}")
        # Until it has its addresses, the one at --http could be somebody else's.
        self._wait(lambda: None if os.path.exists(f"{self._folder}/data/etcd.sock") else "the controller has not started")
        self.site.parley("apply", "--server", self.site.http, *self.site.file_flags)

    def _shape_links(self) -> None:
        """Shapes what switches send. A host's own queue is its agent's."""
        ports = [(link[end], link["rate_bps"]) for link in self.site.network["links"] for end in ("from", "to")]
        ports += [(host, host.get("rate_by_direction", {}).get("rx_bps", host["rate_bps"]))
                  for host in self.site.network["hosts"]]
        for port, rate in ports:
            if rate:
                interface = f"{port['switch']}-eth{port['port']}"
                _run("ovs-vsctl", "set", "port", interface, "qos=@q", "--", "--id=@q", "create", "qos", "type=linux-noop")
                _run("tc", "qdisc", "replace", "dev", interface, "root", "tbf", "rate", f"{rate}bit",
                     "burst", str(max(rate // 2000, 16000)), "limit", str(max(rate // 400, 128000)))

    def _start_host(self, host: Dict[str, Any]) -> None:
        node, interface = self[host["name"]], f"{host['name']}-eth0"
        # The userspace datapath would pass on checksums that nothing has filled in.
        node.cmd("ethtool -K", interface, "tx off")
        for prefix in map(ipaddress.ip_network, host["addresses"]):
            address = prefix[0] if prefix.num_addresses == 1 else prefix[1]
            node.cmd(f"ip address add {address} dev {interface}", "nodad" if prefix.version == 6 else "")
            node.cmd(f"ip -{prefix.version} route replace default dev {interface}")
        node.defaultIntf().updateIP()
        if host["name"] not in self.site.agentless:
            self._spawn(host["name"], node.popen, "agent", "--name", host["name"], "--interface", interface,
                        "--controller", f"unix:{self._folder}/agents.sock")

    def _check_enforced(self) -> Optional[str]:
        status = json.loads(self.site.parley("status", "--server", self.site.http, "-o", "json"))
        waiting = [switch["name"] for switch in status["switches"] if switch["name"] and not switch["programmed"]]
        waiting += [host["name"] for rack in status["racks"] for host in rack["hosts"]
                    if not host["shaping"] and host["name"] not in self.site.agentless]
        return f"still waiting for {waiting}: {status['warnings']}" if waiting or not status["racks"] else None

    def _wait(self, complaint: Callable[[], Optional[str]]) -> None:
        deadline = time.monotonic() + 60
        while (cause := complaint()) is not None:
            if any(process.poll() is not None for process in self._processes):
                raise ParleyError("".join(log.read_text() for log in Path(str(self._folder)).glob("*.log")))
            if time.monotonic() > deadline:
                raise ParleyError(cause)
            time.sleep(0.1)


class _Controller(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:
        """It starts with the network."""


def _run(*argv: str) -> None:
    result = subprocess.run(argv, capture_output=True, text=True)
    if result.returncode != 0:
        raise ParleyError(f"{' '.join(argv)}: {result.stderr.strip()}")


def _widen_sockets(switch: str) -> None:
    """Raises the buffers of the userspace datapath's packet sockets.

    All ports send through one, so a queue at any of them would make the others lose packets.
    """
    pidfd_getfd, send_buffer_force, receive_buffer_force = 438, 32, 33
    # That socket is opened for the first packet.
    _run("ovs-ofctl", "packet-out", switch, f"in_port=controller packet=0180c200000e02000000000188b5{'00' * 46} actions=all")
    try:
        pid = int(Path(os.environ.get("OVS_RUNDIR", "/var/run/openvswitch"), "ovs-vswitchd.pid").read_text())
        with open(os.pidfd_open(pid)) as process:
            for number in os.listdir(f"/proc/{pid}/fd"):
                _widen(ctypes.CDLL(None).syscall(pidfd_getfd, process.fileno(), int(number), 0),
                       {send_buffer_force: 256 << 20, receive_buffer_force: 2 << 20})
    except OSError as error:
        warn(f"*** cannot raise the buffers of ovs-vswitchd, so ports may lose packets: {error}\n")


def _widen(fd: int, sizes: Dict[int, int]) -> None:
    if fd < 0:
        return
    try:
        borrowed = socket.socket(fileno=fd)
    except OSError:  # not a socket
        os.close(fd)
        return
    with borrowed:
        if borrowed.family == socket.AF_PACKET:
            for option, size in sizes.items():
                borrowed.setsockopt(socket.SOL_SOCKET, option, size)


@contextlib.contextmanager
def running(site: Site) -> Iterator[SiteNet]:
    """Builds and starts a site, and removes it afterwards."""
    net = SiteNet(SiteTopo(site))
    net.start()
    try:
        yield net
    finally:
        net.stop()
