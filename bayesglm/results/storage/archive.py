"""The container: a zip of one JSON document and the .npy arrays that it refers to."""

from __future__ import annotations

import hashlib
import json
import math
import zipfile
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from ..._compile import Array
from ..._records import require
from .values import decode, encode

_DOCUMENT = "bayesglm.json"
_BEST_COMPRESSION = 1032  # Deflate can do no better.


def _checksum(document: Mapping[str, Any], members: list[zipfile.ZipInfo]) -> str:
    """Hash the content, so that an edit shows even if the zip was rebuilt."""
    arrays = sorted((m.filename, m.CRC) for m in members if m.filename.endswith(".npy"))
    content = {name: value for name, value in document.items() if name != "checksum"}
    return hashlib.sha256(json.dumps([content, arrays], sort_keys=True).encode()).hexdigest()


def write(file: IO[bytes], state: Mapping[str, Any]) -> None:
    arrays: list[Array] = []
    document = {name: encode(value, arrays) for name, value in state.items()}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        document["checksum"] = _checksum(document, archive.infolist())
        # writestr would stamp it with SOURCE_DATE_EPOCH, which may be before a zip's first date.
        with archive.open(_DOCUMENT, "w", force_zip64=True) as member:
            member.write(json.dumps(document).encode())


class Archive:
    """An open file, whose values are decoded on request."""

    def __init__(self, file: IO[bytes]) -> None:
        size, self._zip = file.seek(0, 2), zipfile.ZipFile(file)
        claimed = sum(member.file_size for member in self._zip.infolist())
        require(claimed <= _BEST_COMPRESSION * size, "it claims to hold more than it can")
        self._document = json.loads(self._zip.read(_DOCUMENT))
        self._unread = {member.filename for member in self._zip.infolist()}

    def __getitem__(self, name: str) -> Any:
        """Decode one part of the document. Each can be read once."""
        return decode(self._document[name], self._array)

    def check_unchanged(self) -> None:
        unchanged = self._document["checksum"] == _checksum(self._document, self._zip.infolist())
        require(unchanged, "its content does not match its checksum")

    def _array(self, number: int) -> Array:
        name = f"{number:d}.npy"
        require(name in self._unread, f"{name} is missing, or used twice")
        self._unread.remove(name)
        with self._zip.open(name) as member:
            # NumPy takes the memory that a header asks for before it reads anything.
            require(np.lib.format.read_magic(member) == (1, 0), f"{name} has an unknown version")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            size = member.tell() + math.prod(shape) * dtype.itemsize
            is_valid = dtype.kind in "biufmM" and size == self._zip.getinfo(name).file_size
            require(is_valid, f"{name} does not match its header")
            member.seek(0)
            values = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # zipfile checks the CRC only at the end of a member.
        return np.asarray(values, values.dtype.newbyteorder("="), order="C")
