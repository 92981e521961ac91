"""What one task of a scan leaves in the results folder for another, so that it never passes the driver."""

from __future__ import annotations

import hashlib
import hmac
import pickle
from dataclasses import dataclass
from typing import Any

from coremark_core.keys import Key
from coremark_pipelines.errors import StorageError
from coremark_pipelines.storage.location import Location

_SEAL_BYTES = 32


@dataclass(frozen=True)
class Staging:
    """Pickles, each sealed with the key and its own name: only what this scan wrote is ever unpickled.

    The basis holds the package's version, so no release reads another's.
    """

    folder: Location
    key: Key
    basis: str

    def put(self, name: str, value: object) -> None:
        data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        self._file(name).write(self._seal(name, data) + data, durable=True)

    def has(self, name: str) -> bool:
        return self._file(name).exists()

    def get(self, name: str) -> Any:
        try:
            sealed = self._file(name).read()
        except FileNotFoundError:
            sealed = b""
        data = sealed[_SEAL_BYTES:]
        if not hmac.compare_digest(sealed[:_SEAL_BYTES], self._seal(name, data)):
            self.drop(name)
            raise StorageError(f"{self._file(name)} is missing or damaged. Run the same command again.")
        return pickle.loads(data)

    def drop(self, name: str) -> None:
        self._file(name).remove()

    def _file(self, name: str) -> Location:
        return self.folder / f"{self._digest(name).hex()[:32]}.bin"

    def _digest(self, name: str) -> bytes:
        return hashlib.sha256(ascii((self.basis, name)).encode()).digest()

    def _seal(self, name: str, data: bytes) -> bytes:
        return self.key.stream("staging", self._digest(name) + hashlib.sha256(data).digest(), _SEAL_BYTES)
