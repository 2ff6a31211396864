"""The worker processes of an evaluation."""

import signal

from d2d_bench.support.process_pool import workers


def test_workers_leave_interrupts_to_their_parent():
    with workers(2) as starmap:
        assert list(starmap(signal.getsignal, [(signal.SIGINT,)] * 2)) == [signal.SIG_IGN] * 2
