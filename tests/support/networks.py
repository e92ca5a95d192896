"""A testbed whose hosts are network namespaces, of which only some are linked."""

import subprocess
from pathlib import Path

from faults import Commands

from relayfl.launch.keys import make_keys
from relayfl.launch.processes import wait_until

ES = "superlink"


def can_make_hosts():
    trial = ["unshare", "--net", "ip", "link", "add", "one", "type", "veth", "peer", "name", "two"]
    try:
        return subprocess.run(trial, capture_output=True, timeout=30).returncode == 0
    except OSError:
        return False


class Floor(Commands):
    """`hears` lists, for each node in turn, the earlier hosts that it has a link to.

    No host forwards packets, and each node has its neighbours as `--via`.
    """

    def __init__(self, home, temp, hears):
        super().__init__(home, temp)
        self.hears = hears
        self.address = {name: f"10.9.0.{n}" for n, name in enumerate([ES, *hears], 1)}
        make_keys(home / "keys", len(hears), [self.address[ES]])
        for name in self.address:
            self._add_host(name)
        for name, others in hears.items():
            for other in others:
                self._add_link(name, other)

    def prefix(self, name):
        host = self.running[f"host of {ES if name == 'job' else name}"]
        return ["nsenter", f"--target={host.pid}", "--net"]

    def _add_host(self, name):
        host = subprocess.Popen(["unshare", "--net", "sleep", "3600"])
        self.running[f"host of {name}"] = host
        ours, its = Path("/proc/self/ns/net"), Path(f"/proc/{host.pid}/ns/net")
        assert wait_until(lambda: its.readlink() != ours.readlink(), 30, 0.01)
        self._ip(name, "link set lo up")

    def _add_link(self, one, other):
        pid = self.running[f"host of {other}"].pid
        self._ip(one, f"link add {other} type veth peer name {one} netns {pid}")
        for near, far in ((one, other), (other, one)):
            self._ip(near, f"address add {self.address[near]} peer {self.address[far]} dev {far}")
            self._ip(near, f"link set {far} up")

    def _ip(self, name, words):
        subprocess.run([*self.prefix(name), "ip", *words.split()], check=True, timeout=30)

    def start_job(self, *words):
        """Start the SuperLink, the nodes and a job."""
        ready, superlink = self.home / "ready", f"{self.address[ES]}:8000"
        listen = "--listen", "0.0.0.0:8000", "--ready", ready
        self.start(ES, "superlink", "--keys", "keys/superlink", *listen)
        for node, (name, others) in enumerate(self.hears.items()):
            via = [f"--via={self.address[other]}:9100" for other in others if other != ES]
            own = "--keys", f"keys/sn-{node}", "--listen", f"{self.address[name]}:9100"
            self.start(name, "node", "--superlink", superlink, *via, *own)
        assert wait_until(ready.exists, 180), self.log(ES)
        return self.start("job", *words, "--superlink", superlink, "--keys", "keys/job")
