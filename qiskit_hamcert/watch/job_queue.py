"""The user's jobs, in their order, less those that the history lists."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import itertools
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qiskit_hamcert.storage import digest

UserJob = Callable[[], Any]
Jobs = Mapping[str, UserJob] | Iterable[UserJob | tuple[str, UserJob]]


class QueuedJob(NamedTuple):
    """A job. The fields beside its ``function`` are those of its ``JobRow``."""

    name: str
    function: UserJob
    fingerprint: str | None
    rerun_of: int | None = None


class JobQueue:
    """Draws jobs from the user's iterable. An interruption at any line drops none of them.

    Attributes:
        keeps_finished: Whether finished jobs are kept, so that they can run again.
        skipped: The names of the jobs that an earlier run had finished, until someone clears it.
    """

    def __init__(self, jobs: Jobs | None, keeps_finished: bool = False) -> None:
        if isinstance(jobs, str) or not (jobs is None or isinstance(jobs, Iterable)):
            raise TypeError(f"jobs must be a dict or an iterable of functions, got {jobs!r}.")
        items: Any = jobs.items() if isinstance(jobs, Mapping) else () if jobs is None else jobs
        self._source, self._numbered = items, enumerate(items)
        self._drawn: deque[tuple[int, Any]] = deque()
        self._places: dict[str, set[int]] = defaultdict(set)
        self.keeps_finished, self.skipped = keeps_finished, list[str]()
        self._finished: dict[tuple[str, int], QueuedJob] = {}
        self._handed_out = -1
        self.is_given, self._is_broken = jobs is not None, False
        self._is_drained = False
        if not isinstance(items, Iterator):
            self._drawn.extend(self._numbered)
            for place, item in self._drawn:
                _entry(place, item)

    def first_not_in(self, done: Mapping[str, Sequence[str | None]]) -> QueuedJob | None:
        """Return the next job, given the fingerprints of the finished jobs of each name."""
        while self._drawn or self._draw():
            place, item = self._drawn[0]
            entry = _entry(place, item)
            self._places[entry.name].add(place)
            fingerprints, count = done.get(entry.name, ()), len(self._places[entry.name])
            if count > len(fingerprints):
                self._handed_out = place
                return entry
            _check_same(entry, fingerprints[count - 1])
            if self.keeps_finished:
                self._finished[entry.name, count - 1] = entry._replace(rerun_of=count - 1)
            if place != self._handed_out:
                self.skipped.append(entry.name)
            self._drawn.popleft()
        return None

    @property
    def has_more(self) -> bool:
        """Whether a generator may have jobs that it has not given yet."""
        return isinstance(self._source, Iterator) and not self._is_drained

    def names_not_in(self, done: Mapping[str, Sequence[str | None]]) -> tuple[str, ...]:
        """Return the names of the jobs that are left. This draws none from a generator."""
        places, names = copy.deepcopy(self._places), []
        for place, item in self._drawn:
            name = _name(place, item)
            places[name].add(place)
            names += [name] * (len(places[name]) > len(done.get(name, ())))
        return tuple(names)

    def again(self, name: str, place: int) -> QueuedJob | None:
        """Return a finished job by its place among those of its name, if this queue has had it."""
        return self._finished.get((name, place))

    def _draw(self) -> bool:
        if self._is_broken:
            raise RuntimeError(
                "The generator of jobs was ended by an error or an interruption, and cannot give "
                "the rest. Make a new watch with a new generator and the same checkpoint."
            )
        try:
            # One call, so that nothing comes between drawing a job and keeping it.
            self._drawn.extend(itertools.islice(self._numbered, 1))
        except BaseException:
            self._is_broken = inspect.isgenerator(self._source) and self._source.gi_frame is None
            raise
        self._is_drained = not self._drawn
        return bool(self._drawn)


def _check_same(entry: QueuedJob, fingerprint: str | None) -> None:
    """Refuse to take a job for the one that had its place before a restart."""
    if None not in (entry.fingerprint, fingerprint) and entry.fingerprint != fingerprint:
        raise ValueError(
            f"The checkpoint lists {entry.name}, but that was another function than "
            f"{entry.function!r}. Jobs without names are known by their place. Give jobs as a "
            f"dict, and keep names like {entry.name!r} for those that have run."
        )


def takes(function: Any, count: int) -> bool:
    """Tell whether something can be called with this many arguments."""
    try:
        # Some built-in functions have no signature to read.
        with contextlib.suppress(ValueError):
            inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


def refuse_async(name: str, function: Any) -> None:
    """Refuse a function whose body would not run when it is called."""
    kinds = inspect.iscoroutinefunction, inspect.isasyncgenfunction
    if any(is_kind(each) for is_kind in kinds for each in (function, type(function).__call__)):
        raise TypeError(
            f"{name} must be an ordinary function, for a watch does not await an async one. Wrap "
            "it, as in lambda *given: asyncio.run(function(*given))."
        )


def _entry(place: int, item: Any) -> QueuedJob:
    name, is_named = _name(place, item), _is_named(item)
    function = item[1] if is_named else item
    refuse_async(f"The job {name}", function)
    if not takes(function, 0):
        raise TypeError(
            "jobs must hold functions that start a job and take no argument, such as "
            f"lambda: experiment.run(); {name} is {function!r}."
        )
    return QueuedJob(name, function, None if is_named else digest(_described(function)))


def _is_named(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2


def _name(place: int, item: Any) -> str:
    return str(item[0]) if _is_named(item) else f"job-{place}"


def _described(function: Any) -> list[Any]:
    """Describe a function by what stays the same from one process to the next."""
    if isinstance(function, functools.partial):
        return [_described(function.func), _plain([*function.args, *function.keywords.values()])]
    name = getattr(function, "__name__", type(function).__name__)
    found = [name, _plain(getattr(function, "__defaults__", None) or ())]
    if name == "<lambda>":
        code = function.__code__
        # Small numbers leave the constants in some versions of Python, so only text counts.
        texts = [each for each in code.co_consts if isinstance(each, str) and "<" not in each]
        found += [sorted({*code.co_names, *code.co_freevars}), sorted(texts)]
    return found


def _plain(values: Iterable[Any]) -> list[str]:
    return [repr(value) for value in values if type(value) in (bool, int, float, str)]
