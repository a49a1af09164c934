"""The folder in which a NumPy model's finished batches are kept, and the report of their use."""

import contextlib
import contextvars
import dataclasses
import hashlib
import io
import json
import logging
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._internal._arrays import length
from .._internal._warnings import FitWarning, set_to, warn

Losses = Float[np.ndarray, " n"]

UNVERSIONED = "unversioned"  # the version of the batches that rmjax 0.3 saved without one
_DISCARDED = "discarded"  # the subfolder for batches that are out of date
_LOGGER = logging.getLogger("rmjax.resume")
_TALLIES = contextvars.ContextVar[dict["BatchFolder", "RowCounts"] | None]("tallies", default=None)


@dataclasses.dataclass
class RowCounts:
    """A run's rows: taken from the folder, run again as a check, saved but not usable, and run."""

    reused: int = 0
    checked: int = 0
    refused: int = 0
    paid: int = 0


class BatchFolder:
    """The finished batches of one version of a model, in a folder that others may share.

    A batch is a file `<digest of its inputs>-<digest of its note>.npz`. It holds the `losses`, and
    a `note` in JSON that names the version.
    """

    def __init__(self, path: Path, version: str) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.path, self.version = path, version
        self.reused = 0  # rows that were handed out since the last discard
        if version == UNVERSIONED:
            self._require_one_model()

    def read(self, batch: PyTree, tally: RowCounts) -> Losses:
        """A batch's saved losses, or NaN."""
        files = sorted(self.path.glob(f"{_name_of(batch)}-*.npz"))
        for file in files:
            if (losses := self._own_losses(file)) is not None and len(losses) == length(batch):
                return losses
        tally.refused += length(batch) if files else 0
        return np.full(length(batch), np.nan)

    def write(self, batch: PyTree, losses: Losses) -> None:
        note = json.dumps({"version": [self.version]})
        unfinished = self.path / f".{uuid.uuid4().hex}.npz"
        try:
            np.savez(unfinished, losses=losses, note=np.frombuffer(note.encode(), np.uint8))
            unfinished.replace(self.path / f"{_name_of(batch)}-{_digest(note)[:8]}.npz")
        finally:
            unfinished.unlink(missing_ok=True)

    def discard(self) -> int:
        """Move all of this version's batches aside. It returns how many of their rows were used."""
        (self.path / _DISCARDED).mkdir(exist_ok=True)
        for file in sorted(self.path.glob("*-*.npz")):
            if self._own_losses(file) is not None:
                if (aside := self.path / _DISCARDED / file.name).exists():  # from an earlier edit
                    aside = aside.with_stem(f"{file.stem}-{uuid.uuid4().hex}")
                with contextlib.suppress(FileNotFoundError):  # another process came first
                    file.replace(aside)
        used, self.reused = self.reused, 0
        warn(
            f"The batches kept in {self.path} are run again, since inner no longer gives their"
            " losses. Either it or its data have changed, or it draws random numbers of its own."
            f" All of this model's batches were moved to the subfolder {_DISCARDED}.",
            FitWarning,
        )
        return used

    def _own_losses(self, file: Path) -> Losses | None:
        """None for a file that is damaged, or is another version's, or has no note."""
        damaged = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
        with contextlib.suppress(*damaged), np.load(io.BytesIO(file.read_bytes())) as saved:
            if self.version in json.loads(saved["note"].tobytes()).get("version", [UNVERSIONED]):
                return saved["losses"].ravel()
        return None

    def _require_one_model(self) -> None:
        """Batches without a version may be those of several models, which must not be mixed."""
        seen: dict[str, tuple[Path, Losses]] = {}
        for file in sorted(self.path.glob("*-*.npz")):
            if (losses := self._own_losses(file)) is not None:
                other, earlier = seen.setdefault(file.stem.split("-")[0], (file, losses))
                if not np.array_equal(losses, earlier):
                    raise ValueError(
                        f"{self.path} holds batches without a version from more than one model:"
                        f" {other.name} and {file.name} have other losses for the same rows. Move"
                        " the older model's files out of it. Their names end alike after the dash."
                    )


def _name_of(batch: PyTree) -> str:
    """The digest of a batch's arrays, and of the names and the order of the state's parts."""
    return _digest(*jax.tree.leaves(batch), np.array(str(jax.tree.structure(batch))))


def _digest(*parts: np.ndarray | str) -> str:
    """This names the files, so it must never change."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.dtype} {part.shape}".encode())
        content = part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode()
        total.update(b"%d " % len(content) + content)
    return total.hexdigest()[:32]


def is_tallying() -> bool:
    return _TALLIES.get() is not None


@contextlib.contextmanager
def tallying() -> Iterator[dict[BatchFolder, RowCounts]]:
    """The tallies of the run that is under way, or of a new one, which is reported at its end."""
    if (tallies := _TALLIES.get()) is not None:
        yield tallies
        return
    with set_to(_TALLIES, tallies := {}):
        yield tallies
    for folder, tally in tallies.items():
        text = (
            f"Reused {tally.reused:,} saved rows from {folder.path}, and ran {tally.paid:,} rows."
        )
        if tally.checked:
            text += f" Checked the model's version, {folder.version!r}, and the losses of"
            text += f" {tally.checked:,} saved rows."
        if tally.refused:
            text += f" {tally.refused:,} saved rows could not be shown to be this model's."
        if tally.checked or tally.refused:
            _LOGGER.warning("%s", text)  # Python shows this level without any set-up
