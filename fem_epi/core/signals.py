"""The signals that ask a run to stop."""

import signal
import threading

# A terminal that closes may send this more than once, and Windows does not have it.
HANG_UP = getattr(signal, "SIGHUP", None)


def stop_signals() -> list[int]:
    """Those that this thread may catch. Under `nohup` a hang-up is ignored, and it stays so."""
    if threading.current_thread() is not threading.main_thread():
        return []
    hang_up = [HANG_UP] if HANG_UP and signal.getsignal(HANG_UP) != signal.SIG_IGN else []
    return [signal.SIGINT, signal.SIGTERM, *hang_up]


def interrupt_on_stop_signals() -> None:
    """Makes the others act as Ctrl-C does."""

    def interrupt(number: int, frame: object) -> None:
        if number == HANG_UP:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in stop_signals():
        if number != signal.SIGINT:
            signal.signal(number, interrupt)
