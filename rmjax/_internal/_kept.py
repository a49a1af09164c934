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

from ._fingerprint import digest, fingerprint

_DAMAGED = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile


class KeptBatches:
    """A batch is found by its inputs, and is this model's if all that its note lists is unchanged.

    A note leaves out what the model's own calls change, such as a counter or a cache.
    """

    def __init__(self, folder: Path, model: Any) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.model = folder, model
        self.before: dict[str, str] = {}
        self.changing: set[str] = set()
        self.note: str | None = None

    def begin(self) -> None:
        """Read the model, before it is called on a new request."""
        self.before, self.note = fingerprint(self.model), None

    def read(self, inputs: list[np.ndarray]) -> Float[np.ndarray, " n"]:
        """A batch's kept losses, or NaN. The archive's checksum shows a damaged one."""
        for path in sorted(self.folder.glob(f"{digest(*inputs)}-*.npz")):
            with contextlib.suppress(*_DAMAGED), np.load(io.BytesIO(path.read_bytes())) as kept:
                if json.loads(kept["model"].tobytes()).items() <= self.before.items():
                    return kept["losses"].reshape(len(inputs[0]))
        return np.full(len(inputs[0]), np.nan)

    def settle(self) -> str:
        """The request's note, from the model as it is after its first call."""
        if self.note is None:
            self.changing |= {k for k, _ in self.before.items() ^ fingerprint(self.model).items()}
            self.note = json.dumps({k: x for k, x in self.before.items() if k not in self.changing})
        return self.note

    def write(self, inputs: list[np.ndarray], losses: Float[np.ndarray, " n"]) -> None:
        note, unfinished = self.settle(), self.folder / f".{uuid.uuid4().hex}.npz"
        try:
            np.savez(unfinished, losses=losses, model=np.frombuffer(note.encode(), np.uint8))
            unfinished.replace(self.folder / f"{digest(*inputs)}-{digest(note)[:8]}.npz")
        finally:
            unfinished.unlink(missing_ok=True)
