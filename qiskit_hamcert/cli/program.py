"""Reads the command of ``--on-alarm``, and finds at the start what would fail at the first alarm.

No shell runs it. So quotes and ``~`` are read here, and the rest of a shell's syntax is not.
"""

from __future__ import annotations

import contextlib
import os
import re
import shlex
import shutil
import sys

_QUOTED = "|".join([r"\\.", r"'[^']*'", r'"(?:[^"\\]|\\.)*"'])
_WORD = re.compile(rf"(?:{_QUOTED}|[^ \t\r\n])+", re.DOTALL)
_EXPANSION = r"\$[\w{(]|`"
#: Without quotes, nobody means these as plain text.
_SURELY_SYNTAX = re.compile(rf"^\d?[<>]|^[|&;]|;$|{_EXPANSION}")
#: These are also found in addresses and patterns.
_PERHAPS_SYNTAX = re.compile(r"[<>|;*]|&&|&$")


def words_of(command: str) -> list[str]:
    """Return the program and its arguments.

    Raises:
        ValueError: If it cannot work as it was typed.
    """
    words = shlex.split(command)
    if not words:
        raise ValueError("must not be empty")
    remedy = f"no shell runs. Let one read it: sh -c {shlex.quote(command)}"
    for place, typed in enumerate(_WORD.findall(command)):
        bare = re.sub(_QUOTED, "_", typed)
        if _SURELY_SYNTAX.search(bare):
            raise ValueError(f"{typed} would be passed on as plain text, since {remedy}")
        # The text after -c is a script, whose own interpreter reads its variables.
        is_script = place > 0 and re.fullmatch("-[a-z]*c", words[place - 1])
        if _PERHAPS_SYNTAX.search(bare) or (_has_variable_in_quotes(typed) and not is_script):
            warning = f"hamcert: --on-alarm: {typed} is passed on as plain text, since {remedy}"
            print(warning, file=sys.stderr)
        if typed.startswith("~"):
            words[place] = os.path.expanduser(words[place])
    _check_startable(words[0])
    return words


def _has_variable_in_quotes(typed: str) -> bool:
    in_double_quotes = (each for each in re.findall(_QUOTED, typed) if each.startswith('"'))
    return any(re.search(rf"(?<!\\)(?:{_EXPANSION})", each) for each in in_double_quotes)


def _check_startable(program: str) -> None:
    path = shutil.which(program)
    if path is None and os.path.isfile(program) and os.path.dirname(program):
        raise ValueError(f"{program!r} may not be run. Allow it with chmod +x")
    if path is None:
        raise ValueError(f"{program!r} is no program that can be started. Try its full path")
    if sys.platform == "win32":
        return
    # A program may be allowed to run, and not to be read.
    with contextlib.suppress(OSError), open(path, "rb") as file:
        start = file.read(256)
        # Compiled programs have null bytes in their header.
        if not start.startswith(b"#!") and b"\0" not in start:
            raise ValueError(f"{program!r} needs a first line such as #!/bin/sh")
        if line := re.match(rb"#![ \t]*([^ \t\n]*)[^\n]*", start):
            if line[0].endswith(b"\r"):
                raise ValueError(f"{program!r} has Windows line ends. Save it with those of Unix")
            if not os.path.exists(line[1]):
                raise ValueError(f"{program!r} needs {os.fsdecode(line[1])}, which is missing")
