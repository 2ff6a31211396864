"""Worker processes that never outlive the program that started them."""

import os
import signal
import threading
import time


def follow_parent(parent: int) -> None:
    """In a worker: leave Ctrl-C to the process with the id `parent`, and end with it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
