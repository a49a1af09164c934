"""The networks of Wirjanto, Feng and Li, *Cutting Through the Noise*."""

from collections.abc import Sequence
from typing import Any

from ..._internal._checks import require_count
from ...core._proxy import Fit
from ._mlp import network_fit

# The paper gives the rate and the kind of schedule, but no epochs, batch size or decay.
_TRAINING: dict[str, Any] = {
    "activation": "relu",
    "learning_rate": 1e-3,
    "schedule": "exponential",
    "validation": 0.05,
    "batch_size": 64,
}


def fnn(
    *, hidden: Sequence[int] = (128, 32), dropout: float = 0.2, epochs: int = 60, **options: Any
) -> Fit:
    """A feed-forward network: `mlp` with ReLU units, dropout and a decaying learning rate.

    The defaults are those of the FNN in Wirjanto, Feng and Li, *Cutting Through the Noise*.

    Further keywords are those of `mlp`.
    """
    return network_fit(
        "proxies.fnn", hidden=hidden, dropout=dropout, epochs=epochs, **_TRAINING | options
    )


def rnn(
    *,
    units: Sequence[int] = (32, 4),
    hidden: Sequence[int] = (32,),
    dropout: float = 0.1,
    epochs: int = 8,
    **options: Any,
) -> Fit:
    """A recurrent network like `lstm`, with the same arguments, but with plain tanh cells."""
    return _recurrent("rnn", units, hidden=hidden, dropout=dropout, epochs=epochs, **options)


def lstm(
    *,
    units: Sequence[int] = (32, 4),
    hidden: Sequence[int] = (32,),
    dropout: float = 0.1,
    epochs: int = 5,
    **options: Any,
) -> Fit:
    """Stacked LSTM layers along a path, whose outputs at all dates go into dense layers.

    A sample's `factors` say how many inputs make a date; without them each input is one. On 240
    dates of one input the defaults have the paper's 35,729 parameters.

    This is the LSTM of Wirjanto, Feng and Li, *Cutting Through the Noise*.

    Args:
        units: the size of each recurrent layer.
        hidden: the size of each dense layer.
        dropout: the share of units that training drops after each layer.
        epochs: the default suits about 100,000 rows; give fewer rows more.
        options: the other keywords of `mlp`. By default Adam starts at 0.001 and decays, on
            batches of 64, and a twentieth of the rows is held out.
    """
    return _recurrent("lstm", units, hidden=hidden, dropout=dropout, epochs=epochs, **options)


def _recurrent(cell: str, units: Sequence[int], **options: Any) -> Fit:
    widths = tuple(require_count(width, "Each width in units") for width in units)
    require_count(len(widths), "The number of recurrent layers")
    return network_fit(f"proxies.{cell}", cell=cell, units=widths, **_TRAINING | options)
