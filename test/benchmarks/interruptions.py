"""Ctrl-C at every line that a watch passes, followed by run() on the same object and a new one."""

from test.endurance import interrupted


def main():
    places = interrupted(0, True)
    first_visits = {place: line for line, place in reversed(list(enumerate(places, 1)))}
    failed = set()
    for place, line in first_visits.items():
        for is_same_object in True, False:
            try:
                interrupted(line, is_same_object)
            except (AssertionError, RuntimeError, ValueError) as error:
                failed.add(place)
                print(f"{place}, {'same' if is_same_object else 'new'}: {error!r}", flush=True)
    print(f"{len(failed)} of {len(first_visits)} lines give other results than an unbroken run.")
    assert not failed, sorted(failed)
