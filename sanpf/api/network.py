"""Pickles of the first release find `Network` here."""

from sanpf.network import Network as Network
