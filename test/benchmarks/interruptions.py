"""Ctrl-C at every line that a watch passes, followed by run() on the same object or a new one.

A ChipWatch is interrupted at the lines that a Watch does not pass. From line to line, the same
object and a new one take turns. With HAMCERT_THOROUGH=1, both watches get all lines and both ways.
"""

import os

from test.endurance import interrupted


def main():
    is_thorough, done, failed = bool(os.environ.get("HAMCERT_THOROUGH")), set(), set()
    for name, is_chip in ("Watch", False), ("ChipWatch", True):
        interrupted(0, True, is_chip)  # A process's first run also fills caches.
        places = interrupted(0, True, is_chip)
        first_visits = {place: line for line, place in reversed(list(enumerate(places, 1)))}
        chosen = {p: line for p, line in first_visits.items() if is_thorough or p not in done}
        before = len(failed)
        for turn, (place, line) in enumerate(chosen.items()):
            for is_same_object in (True, False) if is_thorough else [turn % 2 == 0]:
                try:
                    interrupted(line, is_same_object, is_chip)
                except (AssertionError, RuntimeError, ValueError) as error:
                    failed.add((name, place))
                    print(f"{place}, {'same' if is_same_object else 'new'}: {error!r}", flush=True)
        done.update(chosen)
        print(
            f"{name}: {len(failed) - before} of {len(chosen)} lines give other results than an "
            "unbroken run.",
            flush=True,
        )
    assert not failed, sorted(failed)
