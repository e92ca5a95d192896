"""Write docker-compose.yml for any number of nodes."""

from typing import Any

import yaml

from common.protocol.credentials import identity

_SUPERLINK, _RELAY_PORT = "superlink:8000", 9100
_OUTPUTS = "./outputs/testbed:/work/outputs/testbed"
_CHECKOUT = ".:/work:ro"  # so that overrides can name the user's layouts, models and data


def compose_file(nodes: int) -> str:
    names = [identity(node) for node in range(nodes)]
    roles = ["superlink", "job", *names]
    services = {"setup": _setup(roles, nodes), "superlink": _superlink()}
    services |= {name: _node(name) for name in names} | {"job": _job(names)}
    content = {"services": services, "volumes": {role: {} for role in roles}}
    body = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=100)
    return f"# Written by `relayfl compose --nodes {nodes}`. See docs/testbed.md.\n{body}"


def _service(command: list[str], **rest: Any) -> dict[str, Any]:
    source = {} if "build" in rest else {"pull_policy": "never"}  # `setup` builds it for all
    return {"image": "relayfl:local", **source, "init": True, "command": command, **rest}


def _listening(port: int, also: str = "") -> dict[str, Any]:
    test = ["CMD", "bash", "-c", f"{also}exec 3<>/dev/tcp/127.0.0.1/{port}"]
    return {"test": test, "interval": "5s", "timeout": "5s", "retries": 60}


def _setup(roles: list[str], nodes: int) -> dict[str, Any]:
    """The one step that runs as root: it makes the keys and the folder for results, then exits."""
    script = (
        f"relayfl keys /keys --nodes {nodes} && chown -R relayfl /keys"
        " && mkdir -p outputs/testbed && chown --reference=. outputs outputs/testbed"
        " && chmod 777 outputs/testbed"
    )
    arguments = {"BASE_IMAGE": "${BASE_IMAGE:-python:3.11-slim-bookworm}", "WHEELS": "${WHEELS:-}"}
    return _service(
        ["sh", "-c", script],
        build={"context": ".", "args": arguments},
        user="root",
        network_mode="none",
        volumes=[".:/work", *(f"{role}:/keys/{role}" for role in roles)],
    )


def _superlink() -> dict[str, Any]:
    # With this umask the host's user, whoever that is, can move and delete the results.
    script = "umask 0; exec relayfl superlink --keys /keys --listen 0.0.0.0:8000 --ready /tmp/ready"
    return _service(
        ["sh", "-c", script],
        volumes=["superlink:/keys:ro", _CHECKOUT, _OUTPUTS],
        depends_on={"setup": {"condition": "service_completed_successfully"}},
        healthcheck=_listening(8000, "test -f /tmp/ready && "),
    )


def _node(name: str) -> dict[str, Any]:
    command = f"relayfl node --keys /keys --state /keys/memory --superlink {_SUPERLINK}"
    return _service(
        f"{command} --listen 0.0.0.0:{_RELAY_PORT} --host {name}".split(),
        volumes=[f"{name}:/keys", _CHECKOUT],
        depends_on={"superlink": {"condition": "service_healthy"}},
        healthcheck=_listening(_RELAY_PORT),
        restart="on-failure",
    )


def _job(names: list[str]) -> dict[str, Any]:
    # The shell splits the overrides at spaces and, with -f, does nothing else to them.
    script = (
        f"umask 0; set -f; relayfl testbed --superlink {_SUPERLINK} --keys /keys"
        f" network.nodes={len(names)} $$RELAYFL_OVERRIDES"
        " && echo 'The job has finished. Stop the testbed with Ctrl-C or docker compose down.'"
    )
    return _service(
        ["sh", "-c", script],
        environment={"RELAYFL_OVERRIDES": "${RELAYFL_OVERRIDES:-}"},
        volumes=["job:/keys:ro", _CHECKOUT, _OUTPUTS],
        # So that `compose run job` starts the nodes too. The run itself waits for them.
        depends_on={"superlink": {"condition": "service_healthy"}}
        | {name: {"condition": "service_started"} for name in names},
    )
