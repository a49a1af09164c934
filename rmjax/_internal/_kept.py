"""A folder of finished batches, each with a note of the model that made it."""

import contextlib
import io
import json
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ._checks import warn_if
from ._fingerprint import digest, fingerprint

_DAMAGED = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
_TALLIES = "int", "int64", "float", "float64", "list", "dict", "set", "tuple"
DISCARDED = "discarded"

Note = dict[str, list[str | None]]


class KeptBatches:
    """A batch is found by its inputs, and is this model's if its note fits.

    A note gives the digests that each part of the model may have. A model with a named version has
    that one part. Otherwise the parts are those of its fingerprint. What the model's own calls fill
    in may be as it was before or after, and what they count or list is left out.
    """

    def __init__(self, folder: Path, model: Any, version: str | None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.model, self.version = folder, model, version
        self.reused = 0  # rows that were handed out since the last discard
        self._before: dict[str, str] = {}
        self._unseen: list[str] = []
        self._tallies: set[str] = set()
        self._note: str | None = None

    def begin(self) -> None:
        """Read the model, before it is called on a new request."""
        (self._before, unseen), self._note = self._parts(), None
        warn_if(
            unseen and not self._unseen,
            lambda: (
                f"The batches in {self.folder} cannot be used to resume this model, since rmjax"
                f" cannot see a change in {', nor in '.join(unseen[:3])}. Name the model with"
                ' version="1", and give it another name whenever it or its data change.'
            ),
        )
        self._unseen = unseen

    def read(self, inputs: list[np.ndarray]) -> tuple[Float[np.ndarray, " n"], bool]:
        """A batch's kept losses, or NaN; and whether any model has saved losses for its inputs."""
        paths = sorted(self.folder.glob(f"{digest(*inputs)}-*.npz"))
        for path in paths:
            if (losses := self._own_losses(path)) is not None and len(losses) == len(inputs[0]):
                return losses, True
        return np.full(len(inputs[0]), np.nan), bool(paths)

    def write(self, inputs: list[np.ndarray], losses: Float[np.ndarray, " n"]) -> None:
        note, unfinished = self.settle(), self.folder / f".{uuid.uuid4().hex}.npz"
        try:
            np.savez(unfinished, losses=losses, note=np.frombuffer(note.encode(), np.uint8))
            unfinished.replace(self.folder / f"{digest(*inputs)}-{digest(note)[:8]}.npz")
        finally:
            unfinished.unlink(missing_ok=True)

    def discard(self) -> None:
        """Move all of this model's batches aside, whatever key or step they were made for."""
        (self.folder / DISCARDED).mkdir(exist_ok=True)
        for path in sorted(self.folder.glob("*-*.npz")):
            if self._own_losses(path) is not None:
                with contextlib.suppress(FileNotFoundError):  # another process came first
                    path.replace(self.folder / DISCARDED / path.name)
        self.reused = 0

    def settle(self) -> str:
        """The request's note, from the model as it is before and after its first call."""
        if self._note is None:
            before, after = self._before, self._parts()[0]
            for place in before.keys() & after.keys():
                kinds = {parts[place].split()[0] for parts in (before, after)}
                if before[place] != after[place] and len(kinds) == 1 and kinds < set(_TALLIES):
                    self._tallies.add(place)
            logs = tuple(f"{x}." for x in self._tallies if before.get(x, "").startswith("list "))
            note: Note = {
                place: list(dict.fromkeys([before.get(place), after.get(place)]))
                for place in before | after
                if place not in self._tallies and not place.startswith(logs)
            }
            self._note = json.dumps(note | ({"unseen": []} if self._unseen else {}))
        return self._note

    def _parts(self) -> tuple[dict[str, str], list[str]]:
        return fingerprint(self.model) if self.version is None else ({"version": self.version}, [])

    def _own_losses(self, path: Path) -> Float[np.ndarray, " n"] | None:
        """None for a file that is damaged, or is another model's, or has no note of this form."""
        with contextlib.suppress(*_DAMAGED), np.load(io.BytesIO(path.read_bytes())) as kept:
            note: Note = json.loads(kept["note"].tobytes())
            if not self._unseen and all(self._before.get(x) in note[x] for x in note):
                return kept["losses"].ravel()
        return None
