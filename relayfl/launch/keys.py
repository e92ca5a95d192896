"""Make the testbed's keys: a folder for each role, holding only that role's secrets."""

import datetime
import ipaddress
import os
import secrets
from collections.abc import Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PrivateFormat, PublicFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from common.errors import log
from common.protocol import credentials
from common.protocol.credentials import AUTHORITY, CERTIFICATE, FLOWER_KEY, KEY, SECRET, identity

NODE_KEYS = "nodes"
"""The SuperLink keeps the public key of each SuperNode in this subfolder."""
_VALID_DAYS = 3650
_PRIVATE = serialization.NoEncryption()
DEFAULT_NODES = 6


def make_keys(root: Path, nodes: int | None = None, hosts: Sequence[str] = ()) -> bool:
    """Make a key folder for each role, and return False if a whole set was there already.

    `hosts` are further names of the SuperLink. The authority's key is never stored, so nobody can
    add a node later: make a new set.
    """
    registered = {path.stem for path in (root / "superlink" / NODE_KEYS).glob("sn-*.pub")}
    roles = ["superlink", *map(identity, range(nodes or len(registered) or DEFAULT_NODES)), "job"]
    names = ["superlink", "localhost", "127.0.0.1", *hosts]
    holders = [root / "superlink" / SECRET, root / "job" / SECRET]
    lacking = [path for path in holders if not path.exists()]
    # A node's folder may have gone to its machine. That alone must not cost the set its keys.
    moved = {role for role in registered if not (root / role).exists()}
    if nodes and not lacking:  # asked for by number, with nothing to add: it must be here
        moved.clear()
    if _is_whole(root, [role for role in roles if role not in moved], names):
        held = [credentials.read_secret(path) for path in holders if path not in lacking]
        make_secret(lacking, *held[:1])
        for path in lacking:
            log.info("Added %s.", path)
        return False
    signer = ec.generate_private_key(ec.SECP256R1())
    for role in roles:
        (root / role / AUTHORITY).unlink(missing_ok=True)
    for stale in (root / "superlink" / NODE_KEYS).glob("sn-*.pub"):
        stale.unlink()
    _issue(root / "superlink", names, signer)
    for role in roles[1:-1]:
        _issue(root / role, [role], signer)
        key = ec.generate_private_key(ec.SECP384R1())
        private = key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, _PRIVATE)
        write_private(root / role / FLOWER_KEY, private)
        public = key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH)
        write_private(root / "superlink" / NODE_KEYS / f"{role}.pub", public)
    make_secret(holders)
    authority = _certificate(None, signer, signer)
    for role in roles:  # last, because it marks the role's folder as complete
        write_private(root / role / AUTHORITY, authority)
    return True


def make_secret(paths: Sequence[Path], secret: str | None = None) -> None:
    """Write the job's secret, a new one unless it is given, to each of the paths."""
    secret = secret or secrets.token_hex(32)
    for path in paths:
        write_private(path, secret.encode())


def _is_whole(root: Path, roles: list[str], names: list[str]) -> bool:
    """Return whether the roles share one authority, and the SuperLink has all these names."""
    try:
        authorities = {(root / role / AUTHORITY).read_bytes() for role in roles}
        held = x509.load_pem_x509_certificate((root / "superlink" / CERTIFICATE).read_bytes())
    except (FileNotFoundError, ValueError):
        return False
    covered = held.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return len(authorities) == 1 and all(_general_name(name) in list(covered) for name in names)


def _issue(folder: Path, names: list[str], signer: ec.EllipticCurvePrivateKey) -> None:
    """Write a new private key and its certificate for these names into a role's folder."""
    key = ec.generate_private_key(ec.SECP256R1())
    write_private(folder / KEY, key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, _PRIVATE))
    write_private(folder / CERTIFICATE, _certificate(names, key, signer))


def _certificate(
    names: list[str] | None, key: ec.EllipticCurvePrivateKey, signer: ec.EllipticCurvePrivateKey
) -> bytes:
    """Return a signed certificate as PEM. Without names, it is the authority's own."""
    issuer = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "relayfl testbed")])
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, names[0])]) if names else issuer
    now, is_authority = datetime.datetime.now(datetime.UTC), not names
    usage = x509.KeyUsage(True, False, False, False, False, is_authority, False, False, False)
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - datetime.timedelta(days=1))
        .not_valid_after(now + datetime.timedelta(days=_VALID_DAYS))
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
    )
    if names:
        purposes = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        builder = builder.add_extension(x509.ExtendedKeyUsage(purposes), False)
        alternatives = x509.SubjectAlternativeName(map(_general_name, names))
        builder = builder.add_extension(alternatives, False)
    return builder.sign(signer, hashes.SHA256()).public_bytes(Encoding.PEM)


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name.encode("idna").decode())


def write_private(path: Path, content: bytes) -> None:
    """Write a file that only its owner can read."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    with open(path, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(content)
