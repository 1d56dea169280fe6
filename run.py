"""Install krillfit into .venv beside this file, then run it or its tests.

python3 run.py                    the main job: krillfit fit
python3 run.py test [ARGUMENTS]   the tests
python3 run.py ARGUMENTS          any other krillfit command
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PYTHON = HOME / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Do nothing if this version of the requirements is installed already."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    stamp = HOME / f"installed{extras}"
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing krillfit into {HOME}. This takes a minute or two, once.", flush=True)
    # Debian's Python cannot put pip into an environment without a further package.
    has_own_pip = subprocess.run([sys.executable, "-c", "import ensurepip"], capture_output=True)
    if not PYTHON.exists():
        venv.create(HOME, with_pip=has_own_pip.returncode == 0, symlinks=os.name != "nt")
    pip = [str(PYTHON), "-m", "pip"]
    if subprocess.run([*pip, "--version"], capture_output=True).returncode:
        pip = [sys.executable, "-m", "pip", "--python", str(PYTHON)]
    command = [*pip, "install", "--quiet", "--disable-pip-version-check", "-e", f".{extras}"]
    if subprocess.run(command, cwd=ROOT).returncode:
        sys.exit("The installation failed; pip's reason is above.")
    stamp.write_text(wanted)


def main(arguments: "list[str]") -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("krillfit needs Python 3.11 or later.")
    if arguments[:1] == ["test"]:
        install("[test]")
        parallel = ["-n", "auto", "--maxprocesses", "4", "--dist", "loadfile"]
        return subprocess.call([PYTHON, "-m", "pytest", *parallel, *arguments[1:]], cwd=ROOT)
    install("[mcmc]" if arguments[:1] == ["sample"] else "")
    return subprocess.call([PYTHON, "-m", "krillfit", *(arguments or ["fit"])])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
