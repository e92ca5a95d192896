"""Run Flower's SuperLink behind our gate.

It takes `flower-superlink`'s flags, --secret-file, and for a simulation --forks-at SOCKET.
"""

import argparse
import importlib
import os
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from flwr.common.constant import ISOLATION_MODE_PROCESS
from flwr.server.superlink.linkstate import LinkState
from flwr.superlink.cli.flower_superlink import SuperLinkLifespan, _parse_superlink_lifespan_config
from flwr.superlink.main import create_app
from starlette.middleware import Middleware

from common.protocol.credentials import read_secret
from relayfl.launch.internals import WARNINGS_ROUTE, forks, local_address, require
from relayfl.launch.internals.fleet import FleetGate, OwnRepliesOnly
from relayfl.launch.internals.gate import listen, serve
from relayfl.launch.internals.held_polls import HeldPolls
from relayfl.launch.internals.tasks import start_forks, take_tasks
from relayfl.launch.internals.warm_ray import warm_up
from relayfl.launch.internals.whole_replies import WholeReplies


def main() -> None:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--secret-file", type=Path, required=True)
    parser.add_argument("--forks-at", type=Path)
    ours, sys.argv[1:] = parser.parse_known_args()
    secret = read_secret(ours.secret_file)
    config = replace(_parse_superlink_lifespan_config(), isolation=ISOLATION_MODE_PROCESS)
    require(LinkState, "get_node_id_by_public_key", "get_node_info", "get_task_by_token")
    if not ours.forks_at:  # the nodes would fail alike, but out of the user's sight
        importlib.import_module("relayfl.launch.internals.supernode")
    door = ours.forks_at and forks.listen(ours.forks_at)  # first: the port says that we are up
    port = listen(config.host, config.port)
    address = local_address(config.host, config.port)
    servers = [partial(take_tasks, address, config.ssl_ca_certfile, secret)]
    if door:
        warm_up(ours.forks_at)
        servers.append(partial(forks.serve, door))
    start_forks(*servers, on_exit=lambda: os._exit(1))

    app = create_app(config, SuperLinkLifespan)
    require(app.state, "runtime_handlers", "linkstate_factory")
    require(app.state.runtime_handlers, "pull_messages")
    app.state.runtime_handlers = WholeReplies()
    state = app.state.linkstate_factory.state()
    require(state, "message_ins_store")
    # These come last, where Flower has parsed the request and checked its signature.
    app.user_middleware += [Middleware(OwnRepliesOnly), Middleware(HeldPolls, state)]
    gate = FleetGate(app, state, secret)
    app.add_api_route(WARNINGS_ROUTE, lambda: sorted(gate.wrong_clocks.values()))
    serve(gate, port, config.ssl_certfile, config.ssl_keyfile)
