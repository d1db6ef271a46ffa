"""The bus's CURVE keys. They are one folder, and a host that has a copy of it may use the bus."""

import os
from dataclasses import dataclass
from pathlib import Path

import zmq
import zmq.auth

from swarmbus.errors import InputError


@dataclass(frozen=True)
class Keys:
    server: tuple[bytes, bytes]  # public, secret
    client: tuple[bytes, bytes]

    def callback(self, _domain: str, key: bytes) -> bool:
        """pyzmq's authenticator calls this to ask whether a client is known."""
        return key == self.client[0]


def create_keys(folder: Path) -> None:
    if folder.is_dir() and any(folder.glob("*.key*")):
        raise InputError(f"{folder}: already holds keys, which other hosts may be using. Choose a new folder.")
    previous_mask = os.umask(0o077)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for role in ("server", "client"):
            zmq.auth.create_certificates(folder, role)
    except OSError as error:
        raise InputError(f"{folder}: cannot write keys ({error.strerror}). Choose another folder.") from error
    finally:
        os.umask(previous_mask)


def load_keys(folder: str) -> Keys:
    def pair(role: str) -> tuple[bytes, bytes]:
        public, secret = zmq.auth.load_certificate(Path(folder) / f"{role}.key_secret")
        if secret is None or len(public) != 40 or len(secret) != 40:
            raise ValueError(f"{role}.key_secret holds no key pair")
        return public, secret

    try:
        return Keys(pair("server"), pair("client"))
    except (OSError, ValueError) as error:
        raise InputError(f"{folder}: no usable keys ({error}). Make them with `affineswarm keys FOLDER`.") from error
