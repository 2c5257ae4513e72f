"""Answering a step's look-ups while it waits, which saves running it again.

The step runs on a second thread, so that the caller's functions stay on their own. It
waits only briefly, since a function that uses JAX may be waiting for it in turn.
"""

import queue
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from ._bridge import Ask

# In seconds. Beside a function that takes longer, running a small step again is cheap.
_PATIENCE = 0.02


class Relay(ThreadPoolExecutor):
    """Once an answer has come late, the later steps do not wait for theirs."""

    def __init__(self, waits: bool):
        super().__init__(1, "scipy_method")
        self._waits = waits

    def run(self, job: Callable[[Ask | None], Any], answer: Ask) -> Any:
        """`job(ask)`, where `ask` has this thread call `answer`; or `job(None)`."""
        if not self._waits:
            return job(None)
        requests, replies = queue.SimpleQueue(), queue.SimpleQueue()

        def ask(x: np.ndarray) -> np.ndarray | None:
            requests.put(x)
            try:
                return replies.get(timeout=_PATIENCE)
            except queue.Empty:
                self._waits = False
                return None

        try:
            self.submit(job, ask).add_done_callback(requests.put)
        except RuntimeError:  # No thread can be started, as when Python is exiting.
            return job(None)
        while not isinstance(request := requests.get(), Future):
            replies.put(answer(request))
        return request.result()
