"""Ctrl-C at every line that a watch passes, followed by run() on the same object and a new one."""

from test.endurance import interrupted


def main():
    places = interrupted(0, True)
    first_visits = {place: line for line, place in reversed(list(enumerate(places, 1)))}
    for line in first_visits.values():
        interrupted(line, is_same_object=True)
        interrupted(line, is_same_object=False)
    print(f"At each of {len(first_visits)} lines, both give what an unbroken run gives.")
