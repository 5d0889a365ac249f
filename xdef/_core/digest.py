"""Short digests, by which stores, caches and model folders tell what they hold."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any


def digest_bytes(pieces: Iterable[bytes]) -> str:
    hasher = hashlib.sha256()
    for piece in pieces:
        hasher.update(piece)
    return hasher.hexdigest()[:16]


def digest_json(value: Any) -> str:
    return digest_bytes([json.dumps(value, default=str, sort_keys=True).encode()])


def differing(request: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    """The keys at which ``request`` is not what was ``stored`` as JSON."""
    return [key for key in request if digest_json(request[key]) != digest_json(stored.get(key))]
