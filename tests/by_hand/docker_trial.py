"""Run the committed Dockerfile and compose file under Compose 1.29 and v2, with failures.

It needs no registry and touches no Docker daemon of yours: it builds a Debian base image with the
wheels and the data inside, and starts a daemon of its own in a namespace without a network.
Needs root and Debian 12's docker.io, docker-compose, iptables and debootstrap; Compose v2 is
unpacked from Debian 13. Arguments are extra pip requirements for the image, such as a version of
torch that has a CPU build at hand.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

from recordings import LIGHT, TASKS, assert_no_mark, contents, write_plant

from relayfl.launch.processes import Processes, wait_until
from server.records.folder import RunFolder

ROOT = Path(__file__).resolve().parents[2]
HOME = Path("/var/tmp/relayfl-docker")
BASE, CLONE = HOME / "base", HOME / "trial"
DOCKER = "/usr/bin/docker"
COMPOSE_V2 = HOME / "config/cli-plugins/docker-compose"


def run(*command, **options):
    words = list(map(str, command))
    return subprocess.run(words, check=True, timeout=1800, text=True, **options).stdout


def output(*command):
    return run(*command, stdout=subprocess.PIPE, cwd=CLONE if CLONE.exists() else HOME).strip()


def debian_mirror():
    query = "--format", "$(REPO_URI)", "Codename: bookworm", "Created-By: Packages"
    return output("apt-get", "indextargets", *query).split()[0]


def fetch_compose_v2():
    """With package lists of its own, so that the system's stay as they are."""
    if COMPOSE_V2.exists():
        return
    apt = HOME / "apt"
    (apt / "lists/partial").mkdir(parents=True, exist_ok=True)
    keyring = "signed-by=/usr/share/keyrings/debian-archive-keyring.gpg"
    (apt / "sources.list").write_text(f"deb [{keyring}] {debian_mirror()} trixie main\n")
    places = {"Etc::sourcelist": "sources.list", "Etc::sourceparts": "none"}
    places |= {"State::lists": "lists", "Cache": "."}
    options = [f"-oDir::{key}={apt / name}" for key, name in places.items()]
    run("apt-get", "-qq", *options, "update")
    run("apt-get", "-qq", *options, "download", "docker-compose", cwd=apt)
    run("dpkg", "-x", next(apt.glob("docker-compose_2*.deb")), apt / "files")
    COMPOSE_V2.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(next(apt.glob("files/**/cli-plugins/docker-compose")), COMPOSE_V2)


def build_base(requirements):
    if not (BASE / "usr/share/datasets").exists():
        packages = "--include=python3-venv,dataset-fashion-mnist"
        run("debootstrap", "--variant=minbase", packages, "bookworm", BASE, debian_mirror())
    if not (BASE / "wheels").exists():
        needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
        wheel = sys.executable, "-m", "pip", "wheel", "--quiet", "-w", HOME / "wheels"
        run(*wheel, *requirements, *needs, "hatchling")
        (HOME / "wheels").rename(BASE / "wheels")


def container(compose, service):
    return output(*compose, "ps", "--all", "-q", service)


@contextmanager
def testbed_up(compose, overrides):
    """`compose up` in the foreground; yields it and its run folder."""
    shutil.rmtree(CLONE / "outputs", ignore_errors=True)
    environment, log = os.environ | {"RELAYFL_OVERRIDES": overrides}, HOME / "compose.log"
    with log.open("w") as file:
        options = {"stdout": file, "stderr": file, "start_new_session": True}
        up = subprocess.Popen([*compose, "up", "--no-color"], cwd=CLONE, env=environment, **options)
    try:
        configs = "outputs/testbed/*/config.yaml"
        wait_until(lambda: list(CLONE.glob(configs)) or up.poll() is not None, 1200, 1)
        assert list(CLONE.glob(configs)), f"see {log}"
        assert output(DOCKER, "exec", container(compose, "sn-0"), "id", "-u") != "0"
        yield up, RunFolder(next(CLONE.glob(configs)).parent)
        logs = output(*compose, "logs", "--no-color")
        assert "The SuperLink is ready" in logs and "Node 2 is ready" in logs
        assert not re.search(r"(?i)uvicorn|HTTP/1\.1|Started server process", logs), logs
    finally:
        if up.poll() is None:
            os.killpg(up.pid, signal.SIGKILL)
        up.wait()
        run(*compose, "down", cwd=CLONE)


def ctrl_c_and_the_documented_resume(compose):
    with testbed_up(compose, "rounds=6") as (up, folder):
        assert wait_until(folder.last_round, 600)
        os.killpg(up.pid, signal.SIGINT)  # as a terminal does: v2 is a child of `docker`
        up.wait(120)
        assert not output(DOCKER, "ps", "-q") and not folder.is_finished()
        manual = (CLONE / "docs/testbed.md").read_text()
        (command,) = re.findall(r"^docker compose (run .* resume .*)$", manual, re.MULTILINE)
        words = command.replace("NAME", folder.path.name).split()
        run(*compose, *words, cwd=CLONE, stdin=subprocess.DEVNULL)
    rounds = folder.rows("rounds")
    assert [row["participants"] for row in rounds] == [6] * 6 and rounds[0]["relays"]


def kill_a_relay_and_cut_off_a_node(compose):
    timeouts = "runtime.child_timeout_s=10 runtime.reply_timeout_s=25"
    with testbed_up(compose, f"rounds=24 {timeouts}") as (_, folder):
        assert wait_until(folder.last_round, 600)
        # With seed 0, S2 is the usual relay.
        relay, cut = container(compose, "sn-2"), container(compose, "sn-4")
        run(DOCKER, "kill", relay)
        run(DOCKER, "network", "disconnect", "trial_default", cut)
        assert wait_until(lambda: folder.last_round() >= 4, 600)
        run(DOCKER, "start", relay)
        run(DOCKER, "network", "connect", "--alias", "sn-4", "trial_default", cut)
        exit_code = output(DOCKER, "wait", container(compose, "job"))
        log = output(*compose, "logs", "--no-color", "job")
        print(log)
    assert exit_code == "0" and "The job has finished" in log
    counts = [row["participants"] for row in folder.rows("rounds")]
    messages = {row["message"] for row in folder.rows("events")}
    assert counts[3] == 4 and counts[-1] == 6 and {"S2 is back", "S4 is back"} <= messages
    assert (folder.path / "report.html").exists()


def each_container_has_only_its_own_data(compose):
    write_plant(CLONE / "plant")
    usual = (CLONE / "docker-compose.yml").read_text()
    own = output(sys.executable, "-m", "relayfl", "compose", "--data", "plant")
    (CLONE / "docker-compose.yml").write_text(own)
    with testbed_up(compose, " ".join([*LIGHT, *TASKS["classification"]])) as (_, folder):
        assert output(DOCKER, "wait", container(compose, "job")) == "0"
        for role, files in (("superlink", []), ("sn-0", ["/data/lathe.csv"])):
            script = "find /data /work /src -name lathe.csv -o -name mill.csv 2>/dev/null; true"
            found = output(DOCKER, "exec", container(compose, role), "sh", "-c", script)
            assert found.split() == files
    (CLONE / "docker-compose.yml").write_text(usual)
    assert [(r["participants"], r["scored_machines"]) for r in folder.rows("rounds")] == [
        (3, 3)
    ] * 2
    assert_no_mark(*contents(folder.path))


def trial():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    run("ip", "link", "set", "lo", "up")
    os.environ.update(
        DOCKER_HOST=f"unix://{HOME}/socket", BASE_IMAGE="relayfl-base", WHEELS="/wheels"
    )
    os.environ["DOCKER_CONFIG"] = str(COMPOSE_V2.parents[1])
    os.environ["PATH"] = f"/usr/bin:/usr/sbin:{os.environ['PATH']}"
    shutil.rmtree(CLONE, ignore_errors=True)
    run("git", "clone", "--quiet", ROOT, CLONE)
    with Processes(HOME, HOME / "dockerd.log") as processes:
        (HOME / "pid").unlink(missing_ok=True)
        places = f"--data-root={HOME}/data", f"--exec-root={HOME}/exec", f"--pidfile={HOME}/pid"
        processes.start(["dockerd", "--host", os.environ["DOCKER_HOST"], *places])
        quiet = {"capture_output": True}
        assert wait_until(lambda: not subprocess.run([DOCKER, "info"], **quiet).returncode, 60, 1)
        if not output(DOCKER, "images", "-q", "relayfl-base"):
            with subprocess.Popen(["tar", "-C", BASE, "-c", "."], stdout=subprocess.PIPE) as tar:
                run(DOCKER, "import", "-", "relayfl-base", stdin=tar.stdout)
        for compose in ([DOCKER, "compose"], ["docker-compose"]):
            run(*compose, "down", "--volumes", cwd=CLONE)
            # So that `up` builds it.
            subprocess.run([DOCKER, "rmi", "--no-prune", "relayfl:local"], **quiet)
            ctrl_c_and_the_documented_resume(compose)
            kill_a_relay_and_cut_off_a_node(compose)
            each_container_has_only_its_own_data(compose)
            version = output(*compose, "version", "--short")
            print(f"Passed with Compose {version} and {output(DOCKER, '-v')}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["--inside"]:
        trial()
    else:
        HOME.mkdir(exist_ok=True)
        build_base(sys.argv[1:])
        fetch_compose_v2()
        run("unshare", "--net", "--mount", sys.executable, __file__, "--inside")
