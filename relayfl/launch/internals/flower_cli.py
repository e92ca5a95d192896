"""Call Flower's command line from Python, and write the file in which it keeps a login."""

import io
import sys
from base64 import b64encode
from pathlib import Path

import yaml

from relayfl.launch.keys import write_private

CONNECTION = "relayfl"
FLWR_SCRIPT = "from flwr.cli.app import app; app(prog_name='flwr')"


def log_in(home: Path, address: str, secret: str) -> None:
    """Store the secret as `flwr login` would, so that `flwr` sends it as a bearer token."""
    login = {"authn-type": "oidc", "oidc-access-token": secret, "oidc-refresh-token": "none"}
    store = {
        f"flower.account-auth.{address}.{key}": b64encode(value.encode()).decode()
        for key, value in login.items()
    }
    write_private(home / "credentials.yaml", yaml.safe_dump(store).encode())


def main() -> None:
    """Run `flwr supernode register` for each key, in one process, as its start takes seconds."""
    from flwr.cli.app import app

    sys.stdout = io.StringIO()
    for key in sys.argv[1:]:
        words = ["supernode", "register", key, CONNECTION, "--name", Path(key).stem]
        if app(words, standalone_mode=False):
            sys.exit(1)
