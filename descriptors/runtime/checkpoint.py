"""Saving a long run's vector, so that the run can resume on any number of processes.

The file is one line of JSON, then the vectors of its records as little-endian doubles::

    {"format": "sanpf checkpoint", "version": 5, "begun_as": 5, "model": HEX,
     "choices": {KEY: {...}, ...},
     "records": [{"stage": HEX, "length": N, "state": {...}, "parts": [[N, CRC], ...]}, ...],
     "checksum": HEX}

A run may have several stages, such as one solve for each property. A stage resumes from the
record that bears its fingerprint. A vector has a CRC-32 for each part that one process wrote, so
that none needs the whole of it. The last field is the CRC-32 of the line before that field.
The choices are the caller's: whatever it needs to lay out each model's states in the same way
again. Versions 1 to 4 have none, and version 1 has no checksums.
"""

from __future__ import annotations

import json
import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from descriptors.arrays import Vector
from descriptors.errors import CheckpointError

from .communicator import Communicator

FORMAT = "sanpf checkpoint"
"""What the header's first field says."""
VERSION = 5
"""The format that is written."""
_SEAL = b', "checksum": "%08x"}\n'
_LONGEST_HEADER = 1 << 24
"""Bytes. Far above any header, so that some other large file is not read whole."""
_COPY_BYTES = 1 << 24
"""Bytes copied at once: enough for the disk's full speed, and little beside a vector."""
_RUN_TO_SAVE_RATIO = 20
"""Seconds of work for each second of saving, so that saving takes at most 5% of a run."""


class VectorOwner(Protocol):
    """How a vector of ``shape[0]`` entries is shared: this process holds the part `own`."""

    shape: tuple[int, int]
    own: slice
    own_size: int
    comm: Communicator


class Checkpoint:
    """A file that is replaced atomically, every `interval` seconds at most."""

    def __init__(self, path: str | os.PathLike[str], interval: float = 5.0) -> None:
        self.path, self.interval = Path(path), interval
        self._model: str | None = None
        self._saved_at, self._save_seconds = time.monotonic(), 0.0
        # An earlier run's last stage survives saves until this run has come back to it.
        self._awaited: str | None = None
        self._choices: dict[str, dict[str, Any]] = {}

    @property
    def stored_version(self) -> int | None:
        """The format in which the file was begun; None if there is no file yet.

        It stays while a run that resumed from an older version saves, since the vectors of that
        run are laid out as they were then.
        """
        return self._header().get("begun_as")

    def choice(self, key: str) -> dict[str, Any] | None:
        """What this run, or the one that it resumes, has recorded under a key."""
        return self._all_choices().get(key)

    def record_choice(self, key: str, choice: dict[str, Any]) -> None:
        """Have later saves store some JSON values. The first choice under a key stands."""
        self._choices.setdefault(key, choice)

    def _all_choices(self) -> dict[str, dict[str, Any]]:
        stored: dict[str, dict[str, Any]] = self._header().get("choices", {})
        return self._choices | stored

    def claim(self, fingerprint: bytes) -> None:
        """Name the model being solved, and refuse another's file. Only the first call counts."""
        if self._model is not None:
            return
        header = self._header()
        if header["model"] not in (None, fingerprint.hex()):
            raise CheckpointError(
                f"{self.path} is the checkpoint of another model, or of other parameter values; "
                "delete it or name another file"
            )
        if not os.access(self.path.parent, os.W_OK):
            raise CheckpointError(f"cannot write {self.path}: its folder is missing or read-only")
        self._model = fingerprint.hex()
        self._awaited = header["records"][0]["stage"] if header["records"] else None

    def load(self, stage: bytes, owner: VectorOwner) -> tuple[Vector, dict[str, Any]] | None:
        """This process's part of the stage's vector, and the state saved with it."""
        record = self._record(stage.hex())
        if record is None or record["length"] != owner.shape[0]:
            return None
        if self._awaited == stage.hex():
            self._awaited = None
        offset = record["offset"] + 8 * owner.own.start
        vector = np.fromfile(self.path, "<f8", owner.own_size, offset=offset)
        sound = (np.isfinite(vector) & (vector >= 0)).all() and self._matches(record, owner.comm)
        if owner.comm.max(not sound):
            raise self._damaged("a saved vector has changed")
        return vector.astype(np.float64, copy=False), record["state"]

    def due(self, owner: VectorOwner) -> bool:
        """Whether it is time to save. All processes must ask, and all get one answer."""
        pause = max(self.interval, _RUN_TO_SAVE_RATIO * self._save_seconds if self.interval else 0)
        return owner.comm.max(time.monotonic() - self._saved_at >= pause) > 0

    def save(self, stage: bytes, owner: VectorOwner, vector: Vector, state: dict[str, Any]) -> None:
        """Write each process's part to a new file, then put that in the old one's place."""
        began, comm = time.monotonic(), owner.comm
        data = np.ascontiguousarray(vector, "<f8").data
        parts = comm.gather([len(vector), zlib.crc32(data)])
        kept = self._record(self._awaited) if self._awaited not in (None, stage.hex()) else None
        record = {"stage": stage.hex(), "length": owner.shape[0], "state": state, "parts": parts}
        line = comm.gather(b"" if comm.rank else self._first_line(record, kept))[0]
        draft = self.path.with_name(self.path.name + ".part")
        try:
            if comm.rank == 0:
                self._begin(draft, line, 8 * owner.shape[0], kept)
            comm.gather(None)
            with draft.open("r+b") as file:
                file.seek(len(line) + 8 * owner.own.start)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            comm.gather(None)
            if comm.rank == 0:
                draft.replace(self.path)
            comm.gather(None)
        except OSError as error:
            raise CheckpointError(f"cannot write {self.path}: {error.strerror}") from None
        self._saved_at = time.monotonic()
        self._save_seconds = self._saved_at - began

    def _first_line(self, record: dict[str, Any], kept: dict[str, Any] | None) -> bytes:
        records = [record]
        if kept:
            if "parts" not in kept:
                kept["parts"] = [[kept["length"], self._checksum(kept["offset"], kept["length"])]]
            records.append({key: kept[key] for key in record})
        header = {"format": FORMAT, "version": VERSION, "begun_as": self.stored_version or VERSION}
        header |= {"model": self._model, "choices": self._all_choices(), "records": records}
        return _sealed(json.dumps(header)[:-1].encode())

    def _begin(self, draft: Path, line: bytes, gap: int, kept: dict[str, Any] | None) -> None:
        with draft.open("wb") as file:
            file.write(line)
            if kept:
                file.seek(len(line) + gap)
                file.writelines(self._pieces(kept["offset"], kept["length"]))

    def _pieces(self, offset: int, length: int) -> Iterator[bytes]:
        with self.path.open("rb") as file:
            file.seek(offset)
            for left in range(8 * length, 0, -_COPY_BYTES):
                yield file.read(min(left, _COPY_BYTES))

    def _checksum(self, offset: int, length: int) -> int:
        checksum = 0
        for piece in self._pieces(offset, length):
            checksum = zlib.crc32(piece, checksum)
        return checksum

    def _matches(self, record: dict[str, Any], comm: Communicator) -> bool:
        """Whether the parts that fall to this process, in turn with the others, are as saved."""
        offset = record["offset"]
        for number, (length, checksum) in enumerate(record.get("parts", ())):
            if number % comm.size == comm.rank and self._checksum(offset, length) != checksum:
                return False
            offset += 8 * length
        return True

    def _record(self, stage: str | None) -> dict[str, Any] | None:
        return next((r for r in self._header()["records"] if r["stage"] == stage), None)

    def _header(self) -> dict[str, Any]:
        try:
            with self.path.open("rb") as file:
                line, size = file.readline(_LONGEST_HEADER), os.fstat(file.fileno()).st_size
        except FileNotFoundError:
            line = b""
        except OSError as error:
            raise CheckpointError(f"cannot read {self.path}: {error.strerror}") from None
        if not line:
            return {"model": None, "records": []}
        try:
            header, offset = self._parsed(line), len(line)
            for record in header["records"]:
                record["offset"], offset = offset, offset + 8 * record["length"]
        except CheckpointError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            if FORMAT.encode() in line or b'"records": [{"stage"' in line:
                raise self._damaged("its header has changed") from None
            raise CheckpointError(f"{self.path} is not a checkpoint; name another file") from None
        if offset != size:
            raise self._damaged(f"it has {size:,} bytes, and its header promises {offset:,}")
        return header

    def _parsed(self, line: bytes) -> dict[str, Any]:
        header: dict[str, Any] = json.loads(line)
        version, intact = header["version"], line == _sealed(line[: -len(_SEAL % 0)])
        if header["format"] != FORMAT:
            raise ValueError
        if version == 1 and _is_version_1(header):
            return header | {"begun_as": 1}
        if version > VERSION:
            raise CheckpointError(
                f"{self.path} {'' if intact else 'is damaged, or '}has format version {version}, "
                f"and this release reads up to version {VERSION}; upgrade sanpf, or delete the file"
            )
        if not intact:
            raise ValueError
        return header

    def _damaged(self, sign: str) -> CheckpointError:
        return CheckpointError(f"{self.path} is damaged: {sign}; delete it to start afresh")


def _sealed(opening: bytes) -> bytes:
    return opening + _SEAL % zlib.crc32(opening)


def _is_version_1(header: dict[str, Any]) -> bool:
    """Whether a header without a checksum has the shape that the first release wrote."""

    def is_record(stage: str, length: int, state: dict[str, Any]) -> bool:
        if "amplification" in state:
            counts, numbers = [length], list(state["amplification"].values())
        else:
            counts = [length, state["step"]]
            numbers = [number for value, size in state["sums"] for number in (value, size)]
        return (
            bool(bytes.fromhex(stage))
            and all(type(count) is int and count >= 0 for count in counts)
            and all(isinstance(number, int | float) for number in numbers)
        )

    return (
        header.keys() == {"format", "version", "model", "records"}
        and bool(bytes.fromhex(header["model"]))
        and all(is_record(**record) for record in header["records"])
    )
