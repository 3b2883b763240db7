"""The parts of the stand-in for IBM's service, ``test/service.py``.

They are written from IBM's side, and use nothing of the product but its simulated device and its
clock. Each behaviour names its source:

- *Usage*: the guide "Workload usage".
- *Units*: the guide "Migrate to resource units".
- *Limits*: the guide "Job limits".
- *Time*: the guide "Maximum execution time".
- *Modes*: the guides "Execution modes FAQs" and "Introduction to execution modes".
- *Client*: the source of qiskit-ibm-runtime 0.52, and of the schemas that it uses.
- *Reports*: what others have published of real jobs and of the API's specification.
- *Assumed*: no source says.
"""
