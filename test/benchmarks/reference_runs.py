"""Seeded watches whose every output is written down, to show that a rewrite changes no behaviour.

It uses only public names and the command, of whichever checkout is on ``PYTHONPATH``::

    PYTHONPATH=OLD python reference_runs.py record before [SCENARIO ...]
    PYTHONPATH=NEW python reference_runs.py record after [SCENARIO ...]
    python reference_runs.py compare before after

A record has a watch's files, lines, tables, model and page. It leaves out what differs from run to
run or from format to format: ids, checksums, versions and temporary paths.
"""

import argparse
import base64
import contextlib
import difflib
import html
import io
import json
import math
import os
import re
import shlex
import sys
import tempfile
import time
import zlib
from datetime import datetime, timezone
from pathlib import Path
from unittest import mock

START = datetime(2030, 1, 1, tzinfo=timezone.utc).timestamp()
LEFT_OUT = {"checksum", "version", "last"}
RANDOM_ID = re.compile(
    r"\b(?:[0-9a-f]{8}(?:-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|hamcert-[0-9a-f]{16})\b"
)
LONGEST_POLL, SHOWN_DIFFERENCES = 1.0, 12
SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


class Record:
    """The outputs of one scenario, by name."""

    def __init__(self):
        self.outputs, self.lines = {}, []

    def watch(self, name, watch, source):
        """Note what a watch says of itself, and what is in its folder or checkpoint."""
        self.outputs[f"{name} watch"] = {
            "lines": self.lines.copy(),
            "history": table(watch.history),
            "alarms": [
                {"text": str(each), "block": each.block, "suspect_jobs": each.suspect_jobs}
                for each in watch.alarms
            ],
            "notices": list(map(str, watch.notices)),
            "qpu_seconds": watch.qpu_seconds,
            "stop_reason": watch.stop_reason,
            "repr": repr(watch),
        }
        self.lines.clear()
        self.saved(name, source)

    def saved(self, name, source):
        import qiskit_hamcert as hc

        source = Path(source)
        files = source.iterdir() if source.is_dir() else source.parent.glob(f"{source.stem}.*")
        for path in sorted(files):
            if path.suffix == ".html":
                self.outputs[f"{name} {path.name}"] = page(path)
            elif path.suffix in (".json", ".pending", ".history"):
                documents = path.read_text(encoding="utf-8").splitlines()
                self.outputs[f"{name} {path.name}"] = list(map(json.loads, documents))
        try:
            self.outputs[f"{name} model"] = table(hc.ChipModel.load(source).table())
        except ValueError as error:  # The paper's probe measures no term.
            self.outputs[f"{name} model"] = str(error)

    def command(self, name, line):
        from qiskit_hamcert.cli.main import main

        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            code = main(shlex.split(line))
        lines = out.getvalue().splitlines()
        self.outputs[f"{name} command"] = {
            "code": code,
            "out": list(map(json.loads, lines)) if "--json" in line else lines,
            "err": err.getvalue().splitlines(),
        }


def table(frame):
    options = {"date_format": "iso", "double_precision": 15, "default_handler": str}
    rows = json.loads(frame.to_json(orient="records", **options))
    return {"columns": list(frame.columns), "rows": rows}


def page(path):
    text = path.read_text(encoding="utf-8")
    packed = re.search(r'id="numbers">([^<]*)<', text)[1]
    body = text.split("<body>")[1].split("<script")[0]
    lines = (" ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())).split(". ")
    return {"text": lines, "data": json.loads(zlib.decompress(base64.b64decode(packed)))}


def normalised(node, folder):
    if isinstance(node, dict):
        if node.get("format") == "qiskit-hamcert/estimate" and is_real_time(node.get("time")):
            node = {**node, "time": "<real time>"}
        return {k: normalised(v, folder) for k, v in node.items() if k not in LEFT_OUT}
    if isinstance(node, (list, tuple)):
        return [normalised(each, folder) for each in node]
    if isinstance(node, str):
        # A relative path and an absolute one name the same file.
        text = RANDOM_ID.sub("<id>", node).replace(f"{folder}{os.sep}", "")
        return re.sub(r"qiskit-hamcert \d[\w.]*\w", "qiskit-hamcert <version>", text)
    return node


def is_real_time(text):
    """Tell a time from qiskit-experiments, which reads the machine's own clock."""
    return bool(text) and abs(datetime.fromisoformat(text).timestamp() - time.time()) < 86400


@contextlib.contextmanager
def simulated_time():
    """Let time pass only in pauses and on the device, so that no reading of the clock moves it."""
    from qiskit_hamcert.execution import clock
    from qiskit_hamcert.simulation import SimulatedDevice

    now, run = [START], SimulatedDevice.run

    def sleep(seconds):
        if seconds <= LONGEST_POLL:  # How often a simulator is polled depends on the machine.
            time.sleep(min(seconds, 0.02))
        else:
            now[0] += seconds

    def timed_run(device, circuits, *arguments, **options):
        now[0] += 0.125 * (len(circuits) if isinstance(circuits, list) else 1)
        return run(device, circuits, *arguments, **options)

    readings = {
        "now": lambda: datetime.fromtimestamp(now[0], timezone.utc),
        "ticks": lambda: now[0],
    }
    with (
        mock.patch.multiple(clock, **readings, sleep=sleep),
        mock.patch.object(SimulatedDevice, "run", timed_run),
    ):
        yield


def seeded():
    """Give every generator without a seed the same one, however many are made."""
    import numpy as np

    make = np.random.default_rng
    return mock.patch.object(
        np.random, "default_rng", lambda seed=None: make(7 if seed is None else seed)
    )


def idle(qubits, moved=None):
    import qiskit_hamcert as hc

    detunings = {0: 31e3, 1: -52e3, 2: 8e3} | (moved or {})
    return hc.idle_hamiltonian(
        qubits, detunings={q: detunings[q] for q in qubits}, zz_rates={(0, 1): 6e3}
    )


def manila(qubits):
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    from qiskit_hamcert.simulation import SimulatedDevice

    return SimulatedDevice.from_backend(FakeManilaV2(), qubits, idle(qubits), seed=1)


def ramsey(qubit):
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(5, 1)
    circuit.sx(qubit)
    circuit.delay(24000, qubit)
    circuit.sx(qubit)
    circuit.measure(qubit, 0)
    return circuit


def jobs_around_a_drift(device, qubits, send):
    """A healthy job, one that the drift of qubit 1 hurts, and one after the tracking."""

    def drift_and_send():
        device.hamiltonian = idle(qubits, {1: -27e3})
        return send(ramsey(1))

    return {
        "healthy": lambda: send(ramsey(1)),
        "hurt": drift_and_send,
        "nothing": lambda: None,
    }


@scenario
def watch_paper(record):
    """The paper's probe, with a hook that repairs the device, and then an alarm without a hook."""
    import qiskit_hamcert as hc
    from qiskit_hamcert.simulation import SimulatedDevice

    good, bad = {"Z": 1.0}, {"Z": 1.0, "X": 9.0}
    device = SimulatedDevice(good, seed=1)
    monitor = hc.ChangePointMonitor([0], good, 0.1, 4.0, device, num_samples=24, seed=1)
    jobs = {
        "first": lambda: None,
        "drift": lambda: setattr(device, "hamiltonian", bad),
        "last": lambda: None,
    }
    options = {"checkpoint": "watch.json", "progress": record.lines.append}

    def repair(alarm):
        record.lines.append(f"The hook got block {alarm.block}")
        device.hamiltonian = good

    watch = hc.Watch(monitor, jobs, recalibrate=repair, interval=60, **options)
    record.outputs["reports"] = [[each.block, str(each.state), str(each.alarm)] for each in watch]
    watch.report("watch.html")
    record.watch("hooked", watch, "watch.json")
    device.hamiltonian = bad
    record.watch("ended", hc.Watch(monitor, max_blocks=30, **options).run(), "watch.json")


@scenario
def watch_tracking(record):
    """The rotation probe follows a drift and judges jobs. A second watch resumes it."""
    import qiskit_hamcert as hc

    qubits = [0, 1]
    device = manila(qubits)
    probe = {"strategy": "static", "drifts": "diagonal", "probe": "rotation", "seed": 1}
    monitor = hc.ChangePointMonitor(qubits, idle(qubits), 20e-6, math.pi * 5e3, device, **probe)
    jobs = jobs_around_a_drift(device, qubits, lambda circuit: device.run(circuit, shots=10))
    options = {"checkpoint": "watch.json", "recalibrate": "track", "progress": record.lines.append}
    watch = hc.Watch(monitor, jobs, **options).run()
    watch.report("watch.html")
    record.watch("first", watch, "watch.json")
    record.outputs["movement"] = table(watch.movement())
    watch = hc.Watch(monitor, qpu_budget=watch.qpu_seconds + 6, **options).run()
    watch.report("watch.html")
    record.watch("budget", watch, "watch.json")


@scenario
def chip_idle(record):
    """A stuck qubit is left out, and a drift hurts a job. Then a resume, and a stop by budget."""
    import qiskit_hamcert as hc

    qubits = [0, 1, 2]
    device = manila(qubits)
    device.readout_error = {2: (0.0, 1.0)}
    jobs = jobs_around_a_drift(device, qubits, lambda circuit: device.run(circuit, shots=10))

    def watch(**options):
        def on_alarm(alarm):
            record.lines.append(f"on_alarm got block {alarm.block}")

        return hc.ChipWatch(
            device, "w", qubits=qubits, progress=record.lines.append, on_alarm=on_alarm, **options
        )

    record.watch("first", watch(jobs=jobs).run(), "w")
    device.hamiltonian = idle(qubits, {0: 16e3, 1: -27e3})
    device.lifetimes = {1: (15e-6, 25e-6)}
    resumed = watch(interval=600).run(blocks=3)
    record.watch("resumed", resumed, "w")
    record.watch("budget", watch(qpu_budget=resumed.qpu_seconds + 6).run(), "w")


@scenario
def chip_all(record):
    """Idle qubits and a CZ take turns. The gate drifts, and a job meets it."""
    import numpy as np
    from qiskit import QuantumCircuit
    from qiskit.providers.fake_provider import GenericBackendV2

    import qiskit_hamcert as hc
    from qiskit_hamcert.simulation import SimulatedDevice

    qubits = [0, 1]
    heron = GenericBackendV2(2, ["cz", "rz", "sx", "x"], coupling_map=[qubits], seed=1)
    device = SimulatedDevice.from_backend(heron, qubits, idle(qubits), seed=1)
    circuit = QuantumCircuit(2)
    circuit.sx(qubits)
    for _ in range(20):
        circuit.cz(0, 1)
    circuit.sx(qubits)
    circuit.measure_active()
    turn = np.diag(np.exp(-0.02j * np.array([1, 1, -1, -1])))
    jobs = {
        "drift": lambda: device.miscalibrate("cz", (0, 1), turn),
        "late": lambda: device.run(circuit, shots=10),
    }
    options = {"parts": "all", "progress": record.lines.append}
    record.watch("first", hc.ChipWatch(device, "w", jobs=jobs, **options).run(), "w")
    record.watch("resumed", hc.ChipWatch(device, "w", **options).run(blocks=1), "w")


@scenario
def chip_on_ibm(record):
    """On the stand-in for IBM's service: a block fails, a user's job fails, and Ctrl-C comes."""
    import qiskit_ibm_runtime

    import qiskit_hamcert as hc
    from test.service import Service

    qubits = [0, 1]
    service = Service("manila", qubits, idle(qubits))

    def send(circuit):
        return qiskit_ibm_runtime.SamplerV2(service.backend).run([circuit], shots=10)

    def watch(**options):
        progress = record.lines.append
        return hc.ChipWatch(service.backend, "w", qubits=qubits, progress=progress, **options)

    def failing():
        service.next_job_fails = "The job is broken."
        return send(ramsey(0))

    login = mock.patch.object(
        qiskit_ibm_runtime, "QiskitRuntimeService", return_value=service.account
    )
    with service.keeping_time(), login:
        watch().run(blocks=0)
        service.next_job_fails = "The fridge warmed up."
        service.fail("job_results")
        chip = watch(jobs=jobs_around_a_drift(service.device, qubits, send)).run()
        record.watch("first", chip, "w")
        sent = [ids[0] for ids in chip.history[chip.history.kind == "job"].job_ids if ids]
        record.command("json", f"check w {' '.join(sent)} --json")
        record.command("text", f"check w {' '.join(sent)}")

        chip = watch(jobs={"failing": failing})
        try:
            chip.run()
        except Exception as error:
            record.lines.append(f"Raised {type(error).__name__}: {error}")
        record.watch("failed", chip, "w")

        service.fail("job_get", KeyboardInterrupt())
        line = "watch ibm_manila --qubits 0-1 --folder w --json --blocks 1"
        record.command("interrupted", line)
        record.saved("interrupted", "w")
        record.command("resumed", line)
        record.saved("resumed", "w")
    record.outputs["bill"] = {"seconds": service.bill, "jobs": len(service.jobs)}


@scenario
def command(record):
    """A simulated chip with its made-up drifts, in JSON lines and in text."""
    from qiskit import qpy

    line = "watch fake_manila --qubits 0-1 --folder w"
    record.command("dry", f"{line} --dry-run")
    record.command("json", f"{line} --blocks 4 --json --fail-on-alarm")
    record.command("text", f"{line} --blocks 3 --every 10min")
    record.command("budget", f"{line} --budget 1s --json")
    record.command("refused", f"{line} --gates")
    record.saved("watched", "w")
    with Path("mine.qpy").open("wb") as file:
        qpy.dump(ramsey(1), file)
    record.command("check", "check w mine.qpy --json")
    record.command("report", "report w -o page.html")
    record.outputs["page.html"] = page(Path("page.html"))
    record.command("gates", "watch fake_torino --qubits 0-1 --gates --blocks 1 --folder g")
    record.saved("gates", "g")


def record_all(target, names):
    import qiskit_hamcert as hc

    print(f"Recording {Path(hc.__file__).parent}")
    target, home = target.resolve(), Path.cwd()
    target.mkdir(parents=True, exist_ok=True)
    for name in names:
        record, started = Record(), time.process_time()
        with tempfile.TemporaryDirectory() as folder, simulated_time(), seeded():
            os.chdir(folder)
            try:
                SCENARIOS[name](record)
                outputs = normalised(record.outputs, Path.cwd())
            finally:
                os.chdir(home)
        (target / f"{name}.json").write_text(json.dumps(outputs, indent=1) + "\n")
        print(f"{name}: {time.process_time() - started:.1f} s of CPU", flush=True)


def differences(old, new, place=""):
    """Yield a line for each place where two records differ by more than rounding."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            if key in old and key in new:
                yield from differences(old[key], new[key], f"{place}.{key}")
            else:
                change, holder = ("gone", old) if key in old else ("added", new)
                yield f"{place}.{key}: {change} {holder[key]!r:.150}"
    elif isinstance(old, list) and isinstance(new, list):
        if all(isinstance(each, str) for each in old + new):
            changed = (line for line in difflib.ndiff(old, new) if line[0] in "+-")
            yield from (f"{place}: {line:.300}" for line in changed)
            return
        if len(old) != len(new):
            yield f"{place}: {len(old)} items became {len(new)}"
        for index, pair in enumerate(zip(old, new, strict=False)):
            yield from differences(*pair, f"{place}[{index}]")
    elif {type(old), type(new)} <= {int, float}:
        if not math.isclose(old, new, rel_tol=1e-9, abs_tol=1e-15):
            yield f"{place}: {old!r} became {new!r}"
    elif old != new or type(old) is not type(new):
        yield f"{place}: {old!r:.300} became {new!r:.300}"


def respelled(node):
    """Return a JSON object without what later versions of a format only spell in another way."""
    node.pop("bytes", None)
    for name in "about", "backend_report":
        if isinstance(node.get(name), dict):
            node[name] = {k: v for k, v in node[name].items() if v not in (None, [])}
    if isinstance(node.get("verdict"), dict):
        node["verdict"] = [node["verdict"]["impact"], node["verdict"].get("note", "")]
    return node


def compare(before, after, shown):
    """Print where the scenarios in ``after`` differ from those in ``before``, and count that."""
    paths, count = sorted(after.glob("*.json")), 0
    if not paths:
        sys.exit(f"{after} holds no record.")
    for path in paths:
        old, new = (
            json.loads(each.read_text(), object_hook=respelled)
            for each in (before / path.name, path)
        )
        # The same difference in every row of a table is one finding.
        kinds = {}
        for line in differences(old, new):
            place = line.split(": ")[0]
            kinds.setdefault(re.sub(r"\[\d+\]", "[]", place), []).append(line)
        total = sum(map(len, kinds.values()))
        print(f"{path.stem}: {f'{total} differences' if total else 'equal'}")
        for lines in list(kinds.values())[:shown]:
            more = f"  (and {len(lines) - 2} more there)" * (len(lines) > 2)
            print(*(f"  {line}" for line in lines[:2]), sep="\n", end=f"{more}\n")
        count += total
    return count


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    recording, comparing = commands.add_parser("record"), commands.add_parser("compare")
    recording.add_argument("folder", type=Path)
    recording.add_argument("scenarios", nargs="*", help=f"some of: {' '.join(SCENARIOS)}")
    comparing.add_argument("before", type=Path)
    comparing.add_argument("after", type=Path)
    comparing.add_argument("--show", type=int, default=SHOWN_DIFFERENCES, metavar="PLACES")
    options = parser.parse_args()
    if options.command == "compare":
        sys.exit(1 if compare(options.before, options.after, options.show) else 0)
    if unknown := set(options.scenarios) - set(SCENARIOS):
        parser.error(f"there is no scenario {unknown.pop()}")
    record_all(options.folder, options.scenarios or list(SCENARIOS))


if __name__ == "__main__":
    main()
