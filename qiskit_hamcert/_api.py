"""The public names, which the package hands out when they are first asked for."""

from qiskit_hamcert._version import __version__
from qiskit_hamcert.chip.idle import Chip, idle_chip, idle_hamiltonian_from_data
from qiskit_hamcert.chip.layers import GateLayer, gate_layers
from qiskit_hamcert.chip.model import ChipModel
from qiskit_hamcert.chip.planner import MonitorPlan, plan_monitor
from qiskit_hamcert.chip.survey import ChipSurvey
from qiskit_hamcert.circuits.export import to_qasm3
from qiskit_hamcert.circuits.limits import hardware_violations
from qiskit_hamcert.experiments.analysis import CertificationAnalysis, ChangePointAnalysis
from qiskit_hamcert.experiments.baseline import Baseline
from qiskit_hamcert.experiments.certificate import Certificate
from qiskit_hamcert.experiments.certification import HamiltonianCertification
from qiskit_hamcert.experiments.chip_map import plot_chip
from qiskit_hamcert.experiments.estimate import HamiltonianEstimate, qubit_health
from qiskit_hamcert.experiments.learning import HamiltonianLearning, LearningAnalysis
from qiskit_hamcert.experiments.monitor import ChangePointMonitor
from qiskit_hamcert.experiments.parallel import DynamicParallelExperiment
from qiskit_hamcert.experiments.state import MonitorState
from qiskit_hamcert.history.alarm import Alarm, MovedTerm
from qiskit_hamcert.history.notices import Notice
from qiskit_hamcert.measured.verdict import JobVerdict
from qiskit_hamcert.models import idle_hamiltonian, rydberg_chain
from qiskit_hamcert.protocol.stepwise import StepwiseMeasurement
from qiskit_hamcert.report import write_report
from qiskit_hamcert.storage import FormatError
from qiskit_hamcert.transpiler.assessment import CircuitAssessment
from qiskit_hamcert.watch.chip_watch import ChipWatch
from qiskit_hamcert.watch.monitor_watch import BlockReport, Watch

__all__ = [
    "Alarm",
    "Baseline",
    "BlockReport",
    "Certificate",
    "CertificationAnalysis",
    "ChangePointAnalysis",
    "ChangePointMonitor",
    "Chip",
    "ChipModel",
    "ChipSurvey",
    "ChipWatch",
    "CircuitAssessment",
    "DynamicParallelExperiment",
    "FormatError",
    "GateLayer",
    "HamiltonianCertification",
    "HamiltonianEstimate",
    "HamiltonianLearning",
    "JobVerdict",
    "LearningAnalysis",
    "MonitorPlan",
    "MonitorState",
    "MovedTerm",
    "Notice",
    "StepwiseMeasurement",
    "Watch",
    "__version__",
    "gate_layers",
    "hardware_violations",
    "idle_chip",
    "idle_hamiltonian",
    "idle_hamiltonian_from_data",
    "plan_monitor",
    "plot_chip",
    "qubit_health",
    "rydberg_chain",
    "to_qasm3",
    "write_report",
]
