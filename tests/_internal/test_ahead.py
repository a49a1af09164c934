import threading

import jax
import numpy as np

from rmjax._internal import _ahead


def test_a_rehearsal_runs_once_for_its_shapes_with_the_caller_s_settings(monkeypatch):
    monkeypatch.setattr(_ahead, "spare_cores", lambda: 2)
    calls = []

    def run(x):
        elsewhere = threading.current_thread() is not threading.main_thread()
        calls.append((x.shape, elsewhere, jax.enable_x64.value))
        raise ValueError("The real call will meet this again.")

    for x in (np.zeros(2), np.ones(2), np.zeros(3)):
        with jax.enable_x64(True), _ahead.rehearsed(run, x):
            pass
    assert calls == [((2,), True, True), ((3,), True, True)]
