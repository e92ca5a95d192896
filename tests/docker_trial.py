"""Run the committed Dockerfile and compose file, once cleanly and once with failures.

It needs no registry and touches no Docker daemon of yours: it builds a Debian base image with the
wheels and the data inside, and starts a daemon of its own in a namespace without a network.
Needs root and Debian's docker.io, docker-compose, iptables and debootstrap. Arguments are extra
pip requirements for the image, such as a version of torch that has a CPU build at hand.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from relayfl.launch.processes import Processes, wait_until
from server.run_folder import RunFolder

ROOT = Path(__file__).resolve().parents[1]
HOME = Path("/var/tmp/relayfl-docker")
BASE, CLONE = HOME / "base", HOME / "trial"
DOCKER = "/usr/bin/docker"


def run(*command, **options):
    words = list(map(str, command))
    return subprocess.run(words, check=True, timeout=1800, text=True, **options).stdout


def output(*command):
    return run(*command, stdout=subprocess.PIPE, cwd=CLONE if CLONE.exists() else HOME).strip()


def build_base(requirements):
    if not (BASE / "usr/share/datasets").exists():
        query = "--format", "$(REPO_URI)", "Codename: bookworm", "Created-By: Packages"
        mirror = output("apt-get", "indextargets", *query).split()[0]
        packages = "--include=python3-venv,dataset-fashion-mnist"
        run("debootstrap", "--variant=minbase", packages, "bookworm", BASE, mirror)
    if not (BASE / "wheels").exists():
        needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
        wheel = sys.executable, "-m", "pip", "wheel", "--quiet", "-w", HOME / "wheels"
        run(*wheel, *requirements, *needs, "hatchling")
        (HOME / "wheels").rename(BASE / "wheels")


def container(service):
    return output("docker-compose", "ps", "-q", service)


def play(overrides, meddle=lambda folder: None):
    shutil.rmtree(CLONE / "outputs", ignore_errors=True)
    os.environ["RELAYFL_OVERRIDES"] = overrides
    try:
        run("docker-compose", "up", "--detach", cwd=CLONE)
        assert wait_until(lambda: list(CLONE.glob("outputs/testbed/*/config.yaml")), 300, 1)
        folder = RunFolder(next(CLONE.glob("outputs/testbed/*")))
        assert output(DOCKER, "exec", container("sn-0"), "id", "-u") != "0"
        meddle(folder)
        exit_code = output(DOCKER, "wait", container("job"))
        log = output("docker-compose", "logs", "--no-color", "job")
        print(log)
        assert exit_code == "0" and "The job has finished" in log
        assert (folder.path / "report.html").exists()
        return folder
    finally:
        (HOME / "compose.log").write_text(output("docker-compose", "logs", "--no-color"))
        run("docker-compose", "down", cwd=CLONE)


def kill_a_relay_and_cut_off_a_node(folder):
    assert wait_until(folder.last_round, 600)
    relay, cut = container("sn-2"), container("sn-4")  # with seed 0, S2 is the usual relay
    run(DOCKER, "kill", relay)
    run(DOCKER, "network", "disconnect", "trial_default", cut)
    assert wait_until(lambda: folder.last_round() >= 4, 600)
    run(DOCKER, "start", relay)
    run(DOCKER, "network", "connect", "--alias", "sn-4", "trial_default", cut)


def trial():
    run("ip", "link", "set", "lo", "up")
    os.environ.update(
        DOCKER_HOST=f"unix://{HOME}/socket", BASE_IMAGE="relayfl-base", WHEELS="/wheels"
    )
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
        subprocess.run(
            [DOCKER, "rmi", "--no-prune", "relayfl:local"], **quiet
        )  # so that `up` builds

        folder = play("rounds=4")
        config = folder.path / "config.yaml"
        config.write_text(config.read_text().replace("\nrounds: 4\n", "\nrounds: 5\n"))
        try:
            run("docker-compose", "up", "--detach", *(f"sn-{node}" for node in range(6)), cwd=CLONE)
            resume = f"relayfl resume {folder.path.relative_to(CLONE)} --superlink superlink:8000"
            print(
                output(
                    "docker-compose", "run", "--rm", "-T", "job", *resume.split(), "--keys=/keys"
                )
            )
        finally:
            run("docker-compose", "down", cwd=CLONE)
        rounds = folder.table("rounds")
        assert [row["participants"] for row in rounds] == [6] * 5 and rounds[0]["relays"]

        timeouts = "runtime.child_timeout_s=8 runtime.reply_timeout_s=20"
        folder = play(f"rounds=20 {timeouts}", kill_a_relay_and_cut_off_a_node)
        counts = [row["participants"] for row in folder.table("rounds")]
        messages = {row["message"] for row in folder.table("events")}
        assert counts[3] == 4 and counts[-1] == 6 and {"S2 is back", "S4 is back"} <= messages
        print(
            "Both runs finished, with", output(DOCKER, "-v"), "and", output("docker-compose", "-v")
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["--inside"]:
        trial()
    else:
        HOME.mkdir(exist_ok=True)
        build_base(sys.argv[1:])
        run("unshare", "--net", "--mount", sys.executable, __file__, "--inside")
