"""The thread that keeps the page current."""

import itertools
import threading
import time

from qiskit_hamcert.watch.events import Started
from qiskit_hamcert.watch.page_keeper import REST, PageKeeper


def test_it_rests_in_proportion_to_its_work_and_ends_with_the_last_change():
    spans, seen, latest = [], [], [0]

    def write():
        started = time.monotonic()
        seen.append(latest[0])
        time.sleep(0.005)
        spans.append((started, time.monotonic()))

    keeper = PageKeeper(write, print)
    while len(spans) < 4:
        latest[0] += 1
        keeper.observe(Started())
        time.sleep(0.001)
    during = list(spans)
    latest[0] += 1
    keeper.observe(Started())
    keeper.finish()
    for (start, end), (following, _) in itertools.pairwise(during):
        assert following - end >= 0.9 * REST * (end - start)
    assert seen[-1] == latest[0]


def test_a_slow_page_holds_nothing_up_and_a_failure_is_told_once():
    go_on, entered, warnings = threading.Event(), threading.Event(), []

    def write():
        entered.set()
        go_on.wait()
        raise OSError("The disk is full.")

    keeper = PageKeeper(write, warnings.append)
    keeper.observe(Started())
    entered.wait()
    keeper.observe(Started())
    go_on.set()
    keeper.finish()
    assert not keeper.is_current
    assert len(warnings) == 1
    assert "disk is full" in warnings[0]
