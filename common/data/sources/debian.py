"""Take files out of a Debian package, without root and without touching the system's apt."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

_TIMEOUT_S = 900
# Hooks would act on the system's own lists and caches.
_OPTIONS = """
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
Dir::Cache::pkgcache "";
Dir::Cache::srcpkgcache "";
Debug::NoLocking "true";
Acquire::Languages "none";
Acquire::Retries "1";
Acquire::http::Timeout "30";
"""


class AptError(Exception):
    pass


def has_apt() -> bool:
    return bool(shutil.which("apt-get") and shutil.which("dpkg-deb"))


def fetch(package: str, files: Sequence[str], folder: Path) -> None:
    """Put the package's files of these names in `folder`. apt checks the signatures."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="relayfl-apt-") as scratch:
        home = Path(scratch)
        (home / "apt.conf").write_text(_OPTIONS)
        apt = ["apt-get", "-qq", "-c", "apt.conf"]
        if failure := _run([*apt, "download", package], home):  # the lists are absent or stale
            (home / "lists/partial").mkdir(parents=True)
            apt += ["-o", f"Dir::State::lists={home}/lists"]
            # One unreachable source fails the update, though the others will do.
            update_failure = _run([*apt, "update"], home)
            if failure := _run([*apt, "download", package], home):
                raise AptError(f"{failure} {update_failure}".strip())
        archives = [path.name for path in home.glob("*.deb")]
        if failure := _run(["dpkg-deb", "--extract", *archives[:1], "unpacked"], home):
            raise AptError(failure)
        found = {path.name: path for path in (home / "unpacked").rglob("*") if path.is_file()}
        for name in files:
            if name not in found:
                raise AptError(f"the package has no {name}")
            shutil.copyfile(found[name], folder / name)


def _run(command: list[str], folder: Path) -> str:
    """Run a command, and return the last line of its complaint, or "" on success."""
    try:
        result = subprocess.run(
            command,
            cwd=folder,
            env=os.environ | {"LC_ALL": "C"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        return f"{command[0]} took over {_TIMEOUT_S} s"
    lines = result.stderr.decode(errors="replace").strip().splitlines()
    return (lines or [f"{command[0]} failed"])[-1] if result.returncode else ""
