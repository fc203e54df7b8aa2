"""The checkpoint of ``minimize``: every evaluation in order, so that the same search can be replayed.

Format 1 is a line of JSON and then records. Each is a hash of the point and whether it was the best so far;
its value and its constraints, ``row_size`` numbers in all; the point, if it was the best; and a CRC-32.
"""

import contextlib
import hashlib
import json
import math
import os
import struct
import time
import warnings
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxeda._files import UNFINISHED, locked, replacing
from jaxeda.interfaces.minimizer.tally import Tally

FORMAT_VERSION = 1

_KIND = "jaxeda.minimize"
_HEAD, _CHECK = struct.Struct("<8s?"), struct.Struct("<I")
_SECONDS_BETWEEN_SYNCS = 1.0
_FEW_RECORDS = 200  # as many as the last steps under a smaller budget may be


class Record(NamedTuple):
    point_hash: bytes
    row: np.ndarray
    x: np.ndarray | None


def _hash(x: np.ndarray) -> bytes:
    return hashlib.blake2b(x.astype("<f8").tobytes(), digest_size=8).digest()


def _records(data: bytes, start: int, row_size: int, num_dims: int) -> tuple[list[Record], int]:
    """The whole records from ``start`` on, and where they end."""
    records = []
    with contextlib.suppress(struct.error):
        while True:
            point_hash, is_best = _HEAD.unpack_from(data, start)
            end = start + _HEAD.size + 8 * (row_size + num_dims * is_best)
            if _CHECK.unpack_from(data, end)[0] != zlib.crc32(data[start:end]):
                break
            row, x = np.split(np.frombuffer(data[start + _HEAD.size : end], "<f8"), [row_size])
            records.append(Record(point_hash, row, x if is_best else None))
            start = end + _CHECK.size
    return records, start


class Journal:
    """Attributes:
    header: ``settings`` that must not change, and the first ``max_evals`` and ``generator`` state.
    records: Those that are yet to be replayed.
    value_of: Makes a record's row what the evaluator would have returned.
    """

    def __init__(self, path: Path, header: dict[str, Any], records: list[Record], end: int) -> None:
        self.path, self.header, self.records, self._end = path, header, deque(records), end
        self._file: BinaryIO | None = None
        self._next_sync, self._num_stored = 0.0, len(records)
        self.value_of: Callable[[np.ndarray], float] = np.ndarray.item

    @property
    def first_budget(self) -> int:
        return self.header["max_evals"]

    @property
    def is_replaying(self) -> bool:
        return bool(self.records)

    def refusal(self, why: str) -> ValueError:
        return _refusal(self.path, why)

    def _count_next(self, tally: Tally) -> float:
        record = self.records.popleft()
        tally.count(tally.x if record.x is None else record.x, value := self.value_of(record.row))
        return value

    def replay(self, points: np.ndarray, tally: Tally) -> list[float]:
        """The stored values of the first of ``points``, counted in ``tally``.

        Records of points that this search no longer asks for, such as the last steps under a smaller budget,
        are counted on the way.
        """
        values: list[float] = []
        for wanted in map(_hash, points):
            waiting = len(self.records)
            while self.records and self.records[0].point_hash != wanted and not tally.is_over:
                self._count_next(tally)
            if not self.records or tally.is_over:
                self._warn_if_astray(waiting - len(self.records))
                break
            values.append(self._count_next(tally))
        return values

    def _warn_if_astray(self, num_skipped: int) -> None:
        if num_skipped > max(_FEW_RECORDS, self._num_stored / 2):
            warnings.warn(
                f"checkpoint {self.path} holds {num_skipped:,} evaluations that this search does not ask "
                "for, probably because another version of JAX or another processor made it. They count, and "
                "their best is kept, but the search has not learnt from them; to go on exactly, use the "
                "installation that made it",
                stacklevel=2,
            )

    def count_the_rest(self, tally: Tally) -> None:
        while self.records:
            self._count_next(tally)

    def append(self, x: np.ndarray, value: float, is_best: bool) -> None:
        is_best = bool(is_best) and math.isfinite(value)
        body = _HEAD.pack(_hash(x), is_best) + np.asarray(getattr(value, "row", value), "<f8").tobytes()
        body += x.astype("<f8").tobytes() * is_best
        try:
            if self._file is None:
                self._file = self.path.open("r+b", buffering=0)
                self._file.truncate(self._file.seek(self._end))  # a kill may have left half a record
            self._file.write(body + _CHECK.pack(zlib.crc32(body)))
            if time.monotonic() > self._next_sync:
                os.fsync(self._file.fileno())
                self._next_sync = time.monotonic() + _SECONDS_BETWEEN_SYNCS
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error

    def close(self) -> None:
        if self._file is not None:
            with self._file:
                os.fsync(self._file.fileno())


def _refusal(path: Path, why: str) -> ValueError:
    return ValueError(f"checkpoint {path} {why}; give another path, or delete it to start again")


def _read(path: Path, settings: dict[str, Any]) -> Journal:
    row_size, num_dims = settings["row_size"], settings["num_dims"]
    data = path.read_bytes()
    try:
        header = json.loads(data[: data.index(b"\n")])
        version, stored = header["format_version"], header["settings"] if header["kind"] == _KIND else None
        is_newer, names = version > FORMAT_VERSION, stored.keys()  # type: ignore[union-attr]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise _refusal(path, "is damaged, or is not a checkpoint of minimize") from error
    if is_newer:
        raise ValueError(f"checkpoint {path} has the newer format {version}; upgrade jaxeda")
    for name, here in settings.items():
        if name in names and (there := header["settings"][name]) != here:
            raise _refusal(path, f"was made for another problem ({name}: {there} there, {here} here)")
    records, end = _records(data, data.index(b"\n") + 1, row_size, num_dims)
    if data[end + _HEAD.size + 8 * (row_size + num_dims) + _CHECK.size :].strip(
        b"\0"
    ):  # more than a last record is lost
        raise _refusal(path, f"is damaged after {len(records):,} evaluations")
    return Journal(path, header, records, end)


@contextlib.contextmanager
def opened(given: object, header: dict[str, Any]) -> Iterator[Journal]:
    """The journal at this path, or a new one with ``header``. No other search can use it meanwhile."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"checkpoint is {given!r}; give the path of a file, such as 'fit.journal'")
    if (path := Path(given)).is_dir():
        raise ValueError(f"checkpoint is {str(path)!r}, which is a folder; give the path of a file")
    with locked(path.with_name(f".{path.name}.lock"), f"checkpoint {path} is in use; give another path"):
        if not path.exists():
            with replacing(path, path.with_name(f".{path.name}{UNFINISHED}")) as file:
                file.write(
                    json.dumps({"kind": _KIND, "format_version": FORMAT_VERSION} | header).encode() + b"\n"
                )
        with contextlib.closing(_read(path, header["settings"])) as journal:
            yield journal
