"""Where the stand-in keeps its clock, sessions and jobs. In a file, they outlive a process."""

import json
import sqlite3
import threading
from datetime import datetime, timezone

START = datetime(2030, 1, 1, tzinfo=timezone.utc).timestamp()


class Store:
    """Values by key, and jobs by number and by tag."""

    def __init__(self, path):
        self.lock = threading.RLock()
        self._database = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        self._database.executescript(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = WAL;"
            "CREATE TABLE IF NOT EXISTS things (key TEXT PRIMARY KEY, value TEXT);"
            "CREATE TABLE IF NOT EXISTS jobs (id INTEGER PRIMARY KEY, job);"
            "CREATE TABLE IF NOT EXISTS tags (tag, id);"
            "CREATE INDEX IF NOT EXISTS by_tag ON tags (tag);"
        )

    def get(self, key, default=None):
        found = self._ask("SELECT value FROM things WHERE key = ?", key)
        return json.loads(found[0][0]) if found else default

    def put(self, key, value):
        self._ask("REPLACE INTO things VALUES (?, ?)", key, json.dumps(value))

    def add_job(self, job, **values):
        """Save a job and some values, all or nothing. ``{}`` in a key stands for its number."""
        with self.lock, self._database:
            self._ask("BEGIN")
            statement = "INSERT INTO jobs VALUES (NULL, ?) RETURNING id"
            ((number,),) = self._ask(statement, json.dumps(job))
            for tag in job["tags"]:
                self._ask("INSERT INTO tags VALUES (?, ?)", tag, number)
            for key, value in values.items():
                self.put(key.format(number), value)
        return number

    def change_job(self, number, **changes):
        job = {**self.job(number), **changes}
        self._ask("UPDATE jobs SET job = ? WHERE id = ?", json.dumps(job), number)

    def job(self, number):
        found = self._ask("SELECT job FROM jobs WHERE id = ?", number)
        return json.loads(found[0][0]) if found else None

    def job_numbers(self, tag=None):
        if tag is None:
            return [number for (number,) in self._ask("SELECT id FROM jobs ORDER BY id")]
        return [number for (number,) in self._ask("SELECT id FROM tags WHERE tag = ?", tag)]

    def _ask(self, statement, *values):
        with self.lock:
            return self._database.execute(statement, values).fetchall()


def moment(seconds):
    return datetime.fromtimestamp(seconds, timezone.utc)


def iso(seconds):
    return moment(seconds).isoformat().replace("+00:00", "Z")
