"""A testbed of separate commands, as on a plant, and ways to break its processes."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
from recordings import write_rows

from relayfl.launch.keys import make_keys
from relayfl.launch.processes import free_port, wait_until


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE


def family_of(pid):
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        return [process for process in (root, *root.children(recursive=True)) if is_alive(process)]
    return []


def signal_all(processes, how):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(how)


class Tripwire:
    """See tripwire/sitecustomize.py. It names the moments."""

    def __init__(self, folder):
        self.folder = folder
        path = Path(__file__).with_name("tripwire"), Path(__file__).parents[2]
        self.environment = {"TRIPWIRES": str(folder), "PYTHONPATH": os.pathsep.join(map(str, path))}

    def arm(self, moment, how, skip=0):
        for old in self.folder.glob("tripped.*"):
            old.unlink()
        (self.folder / "draft").write_text(json.dumps({"signal": how, "skip": skip}))
        (self.folder / "draft").rename(self.folder / moment)

    def victim(self):
        """The id of the process that tripped, if one has."""
        return next((int(path.suffix[1:]) for path in self.folder.glob("tripped.*")), None)


class Commands:
    """relayfl commands by name, each with a log in `home`. They end with the `with` block."""

    def __init__(self, home, temp):
        self.home, self.tripwire, self.running = home, Tripwire(home), {}
        self._environment = os.environ | self.tripwire.environment | {"TMPDIR": str(temp)}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for command in self.running.values():
            if command.poll() is None:
                signal_all(family_of(command.pid), signal.SIGKILL)
            command.wait(60)

    def prefix(self, name):
        return []

    def start(self, name, *words):
        with (self.home / f"{name}.log").open("ab") as log:
            self.running[name] = subprocess.Popen(
                [*self.prefix(name), sys.executable, "-m", "relayfl", *map(str, words)],
                cwd=self.home,
                env=self._environment,
                stdout=log,
                stderr=log,
            )
        return self.running[name]

    def log(self, name):
        return (self.home / f"{name}.log").read_text()


class Plant(Commands):
    """A command for each role, as in docs/your-plant.md, on loopback."""

    def __init__(self, home, temp, nodes):
        super().__init__(home, temp)
        make_keys(home / "keys", nodes)
        address, self.ready = f"127.0.0.1:{free_port()}", home / "ready"
        self.remote = "--superlink", address, "--keys", "keys/job"
        listen = "--listen", address, "--ready", self.ready
        self.roles = {"superlink": ("superlink", "--keys", "keys/superlink", *listen)}
        for node in range(nodes):
            self.roles[f"S{node}"] = "node", "--keys", f"keys/sn-{node}", "--superlink", address

    def supervise(self):
        """Start whichever role is not running, as systemd or Docker would."""
        for name, words in self.roles.items():
            if name not in self.running or self.running[name].poll() is not None:
                if name == "superlink":
                    self.ready.unlink(missing_ok=True)
                self.start(name, *words)

    def start_job(self, *words):
        assert wait_until(lambda: self.supervise() or self.ready.exists(), 180, 0.5)
        return self.start("job", *words, *self.remote)


class Federation(Plant):
    """Each node sees only its own file, in a mount namespace. The other roles see none."""

    def __init__(self, home, temp, rows):
        """`rows` are each machine's, by its name."""
        super().__init__(home, temp, len(rows))
        for node, name in enumerate(rows):
            write_rows(home / f"private/{name}/{name}.csv", rows[name])
            self.roles[name] = *self.roles.pop(f"S{node}"), "--data", f"private/{name}.csv"

    def prefix(self, name):
        is_node = (self.home / "private" / name).exists()
        mount = f"mount --bind private/{name}" if is_node else "mount -t tmpfs none"
        return [*UNSHARE, "sh", "-c", f'{mount} private && exec "$@"', "-"]


UNSHARE = ["unshare", "--mount"] + ([] if os.getuid() == 0 else ["--map-root-user"])


def can_hide_files():
    return bool(shutil.which("unshare")) and subprocess.run([*UNSHARE, "true"]).returncode == 0
