import json
from dataclasses import make_dataclass
from typing import Annotated

import pytest
from pydantic import PlainSerializer

from qiskit_hamcert import FormatError
from qiskit_hamcert.plain import to_plain
from qiskit_hamcert.storage import parse, read_text, reading, sealed, stamped

DOCUMENT = sealed(stamped("baseline", {"rates": [0.1 + 0.2, 1.0, -0.0], "shots": 7, "name": "7"}))


def read(text):
    with reading("baseline", parse(text, "file"), "file") as body:
        return body["rates"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested too deeply"),
        ('{"a": 1e999}', "1e999 in place of a number"),
        ('{"a": ' + "9" * 10_000 + "}", "10000 digits"),
        ('{"a": 1, "b": 2, "a": 3}', "'a' twice"),
        (json.dumps({**DOCUMENT, "version": True}), "version is True"),
        (json.dumps({**DOCUMENT, "checksum": None}), "checksum is None"),
        (json.dumps({**DOCUMENT, "shots": 8}), "does not match its checksum"),
        (json.dumps({**DOCUMENT, "name": 7}), "does not match its checksum"),
        (json.dumps({**DOCUMENT, "rates": [0.3000000000000001, 1, 0]}), "does not match"),
    ],
    ids=lambda text: text[:20],
)
def test_damage_is_named(text, message):
    with pytest.raises(FormatError, match=f"file is damaged.*{message}"):
        read(text)


@pytest.mark.parametrize(
    "changes",
    [{"version": 1.0, "shots": 7.0}, {"rates": [0.1 + 0.2, 1, 0]}, {"rates": [0.3, 1, 0]}],
)
def test_another_tools_spelling_of_numbers_keeps_the_checksum(changes):
    text = json.dumps({**DOCUMENT, **changes}, sort_keys=True, indent=2)
    assert read(text) == pytest.approx([0.3, 1, 0], abs=1e-15)


def test_a_file_of_gigabytes_is_not_read(tmp_path):
    with (tmp_path / "film").open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(FormatError, match="2,147,483,648 bytes"):
        read_text(tmp_path / "film")


@pytest.mark.parametrize("ending", [KeyboardInterrupt, SystemExit])
def test_ctrl_c_while_a_field_is_written_stays_what_it_is(ending):
    def interrupted(_):
        raise ending

    row = make_dataclass("Row", [("field", Annotated[int, PlainSerializer(interrupted)])])
    with pytest.raises(ending):
        to_plain(row(1))
