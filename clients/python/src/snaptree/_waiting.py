"""One lock for a client's state, on which threads and coroutines alike can wait."""

import asyncio
import random
import threading
from collections.abc import Callable
from contextlib import suppress

Condition = Callable[[], object]


class Signal:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._threads = threading.Condition(self.lock)
        self._coroutines: set[Callable[[], object]] = set()

    def notify(self) -> None:
        """Call it with the lock held."""
        self._threads.notify_all()
        while self._coroutines:
            # Its loop may have been closed.
            with suppress(RuntimeError):
                self._coroutines.pop()()

    def wait(self, holds: Condition, timeout: float | None = None) -> bool:
        with self.lock:
            return bool(self._threads.wait_for(holds, timeout))

    async def wait_async(self, holds: Condition, timeout: float | None = None) -> bool:
        loop, woken = asyncio.get_running_loop(), asyncio.Event()
        deadline = None if timeout is None else loop.time() + timeout
        timer = None if deadline is None else loop.call_at(deadline, woken.set)

        def wake() -> None:
            loop.call_soon_threadsafe(woken.set)

        try:
            while True:
                with self.lock:
                    if holds():
                        return True
                    self._coroutines.add(wake)
                # A loop may run a timer a little early.
                if deadline is not None and loop.time() >= deadline - 0.02:
                    return False
                await woken.wait()
                woken.clear()
        finally:
            self._coroutines.discard(wake)
            if timer:
                timer.cancel()


class BackOff:
    def __init__(self, closed: threading.Event) -> None:
        self._closed = closed
        self.seconds = 0.0

    def pause(self) -> None:
        self.seconds = min(max(2 * self.seconds, 0.01), 0.5)
        self._closed.wait(self.seconds * random.uniform(0.5, 1))


def spawn(work: Callable[[], object]) -> None:
    threading.Thread(target=work, name="snaptree", daemon=True).start()
