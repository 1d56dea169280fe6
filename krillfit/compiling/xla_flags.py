"""The options that XLA takes only from the environment, and only before JAX first runs anything."""

import os
from pathlib import Path

_FLAG = "--xla_backend_extra_options"
_LOOP_OPTIONS = (
    "xla_cpu_small_while_loop_byte_threshold=100000000",  # compile a loop over years as one piece
    "xla_cpu_disable_loop_unrolling=1",  # LLVM does not vectorise a loop that it has unrolled
)


def add_loop_options() -> None:
    """Add to the user's XLA_FLAGS, which holds either flags or the path of a file of them."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("--"):
        try:
            flags = Path(flags).read_text(encoding="utf-8")
        except OSError:
            return  # XLA will name the fault
    if _FLAG not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_FLAG}={','.join(_LOOP_OPTIONS)}".lstrip()
