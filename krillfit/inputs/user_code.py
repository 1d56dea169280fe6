"""A user's .py file, with the modules beside it that it imports."""

import ast
import contextlib
import importlib.abc
import importlib.machinery
import importlib.util
import sys
import sysconfig
import traceback
import types
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import jax

from krillfit.core.errors import InputError
from krillfit.inputs.shipped import digest


@dataclass(frozen=True)
class Script:
    """It holds all its source, so what runs is what is stored, and a worker needs no file."""

    path: str
    source: bytes
    helpers: Mapping[str, bytes]  # by their paths from the script's folder

    @classmethod
    def gather(cls, path: str, source: bytes, find: Callable[[str], bytes | None]) -> "Script":
        """`find` gives the content of a path, if there is such a file."""
        helpers: dict[str, bytes] = {}
        waiting = [(PurePosixPath(Path(path).name), source)]
        while waiting:
            for module in _imports(*waiting.pop()):
                for name in (f"{module}/__init__.py", f"{module}.py"):
                    content = None if name in helpers else find(beside(path, name))
                    if content is not None:
                        if not _is_library(module.split("/")[0]):
                            helpers[name] = content
                            waiting.append((PurePosixPath(name), content))
                        break
        return cls(path, source, dict(sorted(helpers.items())))

    @property
    def paths(self) -> list[str]:
        return [self.path, *(beside(self.path, name) for name in self.helpers)]

    @contextlib.contextmanager
    def running(self) -> Iterator[types.ModuleType]:
        """The script, run afresh. Until the block ends, its helpers are what `import` finds."""
        finder = _HelperFinder(self)
        names = [] if finder.is_imported_already() else list(finder.files)
        displaced = {name: sys.modules.pop(name) for name in names if name in sys.modules}
        module = types.ModuleType(f"krillfit_model_{digest(self.source)[:12]}")
        module.__file__, sys.modules[module.__name__] = self.path, module
        sys.meta_path.insert(0, finder)
        try:
            with blaming(self.paths):
                exec(compile(self.source, self.path, "exec"), module.__dict__)
                yield module
        finally:
            sys.meta_path.remove(finder)
            sys.modules.pop(module.__name__, None)  # so that its functions are pickled whole
            for name in names:
                sys.modules.pop(name, None)
            sys.modules.update(displaced)


def beside(path: str, name: str) -> str:
    return str(Path(path).parent / name)


def _imports(file: PurePosixPath, source: bytes) -> Iterator[str]:
    """Every module that a file may import, and its parents, as paths with no suffix."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return  # running it will say where
    for node in nodes:
        if isinstance(node, ast.Import):
            dotted = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            package = file.parts[: -node.level] if node.level else ()
            parts = [*package, *filter(None, [node.module])]
            dotted = [".".join([*parts, alias.name]) for alias in node.names if alias.name != "*"]
            dotted += [".".join(parts)] if parts else []
        else:
            continue
        for name in dotted:
            steps = name.split(".")
            yield from ("/".join(steps[: i + 1]) for i in range(len(steps)))


def _is_library(name: str) -> bool:
    """A file that only happens to have a library's name must not take its place."""
    if name == "krillfit" or name in sys.stdlib_module_names:
        return True
    homes = [sysconfig.get_path(kind) for kind in ("purelib", "platlib")]
    return importlib.machinery.PathFinder.find_spec(name, homes) is not None


class _HelperFinder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, script: Script) -> None:
        self._script = script
        self.files: dict[str, str] = {}  # by module; empty for a folder with no __init__.py
        for file in script.helpers:
            steps = file.removesuffix(".py").removesuffix("/__init__").split("/")
            for i in range(1, len(steps)):
                self.files.setdefault(".".join(steps[:i]), "")
            self.files[".".join(steps)] = file

    def is_imported_already(self) -> bool:
        """Whether the user's program has these very files loaded, and so may have set values."""
        loaded = [name for name, file in self.files.items() if file and name in sys.modules]
        return bool(loaded) and all(map(self._is_current, loaded))

    def _is_current(self, name: str) -> bool:
        spec, file = getattr(sys.modules[name], "__spec__", None), self.files[name]
        path = Path(beside(self._script.path, file))
        if spec is None or not spec.origin or Path(spec.origin).resolve() != path.resolve():
            return False
        # A module gets a new spec when it is reloaded, so this marks the source that it came from.
        first_seen = None if _was_edited_since_import(spec) else self._script.helpers[file]
        return bool(
            vars(spec).setdefault("krillfit_source", first_seen) == self._script.helpers[file]
        )

    def find_spec(
        self, name: str, _path: Any = None, _target: Any = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in self.files:
            return None
        file = self.files[name]
        spec = importlib.machinery.ModuleSpec(
            name,
            self,
            origin=beside(self._script.path, file),
            is_package=not file or file.endswith("__init__.py"),
        )
        spec.has_location = bool(file)
        return spec

    def exec_module(self, module: types.ModuleType) -> None:
        file = self.files[module.__name__]
        if file:
            path = beside(self._script.path, file)
            exec(compile(self._script.helpers[file], path, "exec"), module.__dict__)


def _was_edited_since_import(spec: importlib.machinery.ModuleSpec) -> bool:
    """Python's bytecode file, where there is one, was written at the import."""
    try:
        return Path(spec.origin or "").stat().st_mtime > Path(spec.cached or "?").stat().st_mtime
    except OSError:
        return False


@contextlib.contextmanager
def blaming(paths: Collection[str]) -> Iterator[None]:
    """Report an exception that passes through a user's files by its line there."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [(frame.filename, frame.lineno) for frame in frames if frame.filename in paths]
        if isinstance(error, SyntaxError) and error.filename in paths:
            lines.append((error.filename or "", error.lineno))
        if not lines:
            raise
        reason = str(error).strip().split("\n")[0]
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.TracerIntegerConversionError):
            reason += " Use jax.numpy, with jnp.where in place of `if`."
        path, line = lines[-1]
        raise InputError(f"{path}, line {line}: {type(error).__name__}: {reason}") from error
