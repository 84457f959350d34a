"""The check of a network given to a public function. Older pickles find `Network` here."""

from __future__ import annotations

from typing import Any

from sanpf.errors import ModelError
from sanpf.model.model import Model
from sanpf.network import Network


def as_network(network: Any) -> Network:
    """Check the argument of a public function."""
    if not isinstance(network, Model):
        raise ModelError(f"{network!r:.60} is not a Network; for a file, use sanpf.load(path)")
    return network if isinstance(network, Network) else Network.of(network)
