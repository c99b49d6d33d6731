"""Records the torch code that the kernels stand in for, so that they run again after a change to it.

    python -m scripts.maintenance.record_definitions

Do so only once the kernels compute the same as the changed code. `make test` then compares the two.
"""

from torch_qmimo.accel.definitions import RECORD, Definition
from torch_qmimo.accel.table import OFFERS


def fingerprints() -> list[str]:
    return sorted({line for function in OFFERS for line in Definition(function).fingerprints})


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in fingerprints()), "utf-8")
