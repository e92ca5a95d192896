"""Write docker-compose.yml for any number of nodes, which may each have their own data."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from common.data.on_nodes.reading import Source, split_function
from common.data.recordings.names import find_recordings, holds_tables, is_surely_table
from common.data.sources.image_folders import machine_folders
from common.errors import InputError, log
from common.protocol.credentials import identity
from common.wording import listed
from relayfl.launch.keys import DEFAULT_NODES
from relayfl.launch.testbed import MAX_TESTBED_NODES

_SUPERLINK, _RELAY_PORT = "superlink:8000", 9100
_OUTPUTS = "./outputs/testbed:/work/outputs/testbed"
_CHECKOUT = ".:/work:ro"  # so that overrides can name the user's layouts, models and data
_SHARED = "./shared:/work/shared:ro"  # in its place, where the checkout may hold a node's data


def compose_file(nodes: int | None, data: Sequence[str] = ()) -> str:
    """Return the text of a compose file for so many nodes, or for one node for each of `data`."""
    sources = _sources(data)
    if sources and nodes not in (None, len(sources)):
        raise InputError(f"--nodes {nodes}: --data has {len(sources)} machines")
    names = [identity(node) for node in range(len(sources) or nodes or DEFAULT_NODES)]
    roles, files = ["superlink", "job", *names], _SHARED if sources else _CHECKOUT
    services = {"setup": _setup(roles, len(names), bool(sources)), "superlink": _superlink(files)}
    for node, name in enumerate(names):
        services[name] = _node(name, files, sources[node] if sources else None)
    services["job"] = _job(names, files, " data.on_nodes=true" if sources else "")
    content = {"services": services, "volumes": {role: {} for role in roles}}
    body = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=100)
    flags = "--data" if sources else f"--nodes {len(names)}"
    return f"# Written by `relayfl compose {flags}`. See docs/testbed.md.\n{body}"


def _sources(data: Sequence[str]) -> list[Source]:
    """Return each node's data. A single folder stands for the machines that it holds."""
    sources = [Source.given(reference) for reference in data]
    if len(sources) == 1 and (folder := Path(sources[0].reference)).is_dir():
        paths = find_recordings(str(folder)) if holds_tables(folder) else machine_folders(folder)
        sure = {name: path for name, path in paths.items() if is_surely_table(path)}
        if sure and (others := [path.name for path in paths.values() if path not in sure.values()]):
            log.warning("Passed over %s; to make it a node, list each file.", listed(others))
        sources = [Source(name, str(path)) for name, path in (sure or paths).items()]
    if len(sources) > MAX_TESTBED_NODES:
        raise InputError(f"--data has {len(sources)} machines; the limit is {MAX_TESTBED_NODES}")
    names = [source.name for source in sources]
    for source in sources:
        if names.count(source.name) > 1:
            raise InputError(f"--data: several machines would be named {source.name!r}")
        for seen_by_all in (Path("shared"), Path("outputs")):
            if Path(source.reference).resolve().is_relative_to(seen_by_all.resolve()):
                raise InputError(f"--data {source.reference}: other containers see {seen_by_all}/")
    return sources


def _service(command: list[str], **rest: Any) -> dict[str, Any]:
    source = {} if "build" in rest else {"pull_policy": "never"}  # `setup` builds it for all
    return {"image": "relayfl:local", **source, "init": True, "command": command, **rest}


def _listening(port: int, also: str = "") -> dict[str, Any]:
    """Return a health check that passes once the port is open."""
    test = ["CMD", "bash", "-c", f"{also}exec 3<>/dev/tcp/127.0.0.1/{port}"]
    return {"test": test, "interval": "5s", "timeout": "5s", "retries": 60}


def _setup(roles: list[str], nodes: int, has_shared: bool) -> dict[str, Any]:
    """Return the one service that runs as root. It makes the keys and the user's folders."""
    folders = ["outputs", "shared"] if has_shared else ["outputs"]
    script = (
        f"relayfl keys /keys --nodes {nodes} && chown -R relayfl /keys && mkdir -p outputs/testbed"
        f" && chown --reference=Dockerfile {' '.join(folders)} outputs/testbed"
        " && chmod 777 outputs/testbed"
    )
    volumes = ["./Dockerfile:/work/Dockerfile:ro", *(f"./{name}:/work/{name}" for name in folders)]
    arguments = {"BASE_IMAGE": "${BASE_IMAGE:-python:3.11-slim-bookworm}", "WHEELS": "${WHEELS:-}"}
    return _service(
        ["sh", "-c", script],
        build={"context": ".", "args": arguments},
        user="root",
        network_mode="none",
        volumes=[*volumes, *(f"{role}:/keys/{role}" for role in roles)],
    )


def _superlink(files: str) -> dict[str, Any]:
    # With this umask the host's user, whoever that is, can move and delete the results.
    script = "umask 0; exec relayfl superlink --keys /keys --listen 0.0.0.0:8000 --ready /tmp/ready"
    return _service(
        ["sh", "-c", script],
        volumes=["superlink:/keys:ro", files, _OUTPUTS],
        depends_on={"setup": {"condition": "service_completed_successfully"}},
        healthcheck=_listening(8000, "test -f /tmp/ready && "),
    )


def _node(name: str, files: str, own: Source | None) -> dict[str, Any]:
    command = f"relayfl node --keys /keys --state /keys/memory --superlink {_SUPERLINK}".split()
    command += ["--listen", f"0.0.0.0:{_RELAY_PORT}", "--host", name]
    volumes: list[object] = [f"{name}:/keys", files]
    if own:
        file, function = split_function(own.reference)
        target = _literal(f"/data/{Path(file).name}")
        source = _literal(os.path.join(os.curdir, os.path.relpath(file)))  # noqa: PTH118 (keeps ./)
        volumes.append({"type": "bind", "source": source, "target": target, "read_only": True})
        command += ["--data", f"{target}:{function}" if function else target]
        command.append(f"--name={_literal(own.name)}")
    return _service(
        command,
        volumes=volumes,
        depends_on={"superlink": {"condition": "service_healthy"}},
        healthcheck=_listening(_RELAY_PORT),
        restart="on-failure",
    )


def _literal(text: str) -> str:
    """Escape the dollar signs, which Compose would take for variables."""
    return text.replace("$", "$$")


def _job(names: list[str], files: str, mode: str) -> dict[str, Any]:
    """Return the service that plays one run on the other services."""
    # The shell splits the overrides at spaces and, with -f, does nothing else to them.
    script = (
        f"umask 0; set -f; relayfl testbed --superlink {_SUPERLINK} --keys /keys"
        f" network.nodes={len(names)}{mode} $$RELAYFL_OVERRIDES"
        " && echo 'The job has finished. Stop the testbed with Ctrl-C or docker compose down.'"
    )
    return _service(
        ["sh", "-c", script],
        environment={"RELAYFL_OVERRIDES": "${RELAYFL_OVERRIDES:-}"},
        volumes=["job:/keys:ro", files, _OUTPUTS],
        # So that `compose run job` starts the nodes too. The run itself waits for them.
        depends_on={"superlink": {"condition": "service_healthy"}}
        | {name: {"condition": "service_started"} for name in names},
    )
