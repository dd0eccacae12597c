"""An FMU's file: checked without running any of it, unpacked only while it has instances."""

import itertools
import math
import os
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections import deque
from collections.abc import Iterator
from ctypes import byref
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, Literal

import fmpy
from fmpy import fmi2, fmi3

from ..errors import InputError, RunError
from ..model import Variable

Kind = Literal["CoSimulation", "ModelExchange"]

MAX_BYTES = 1 << 33  # unpacked
MAX_SCALARS = 1_000_000
_NOT_NUMBERS = ("String", "Binary", "Clock")


@dataclass(frozen=True)
class Scalar:
    """A variable that is a number, or one element of an array. `source` is FMPy's description of the whole."""

    name: str
    source: Any
    index: int  # in its array, row by row
    size: int
    start: float | None

    @property
    def real(self) -> bool:
        return self.source.type in ("Real", "Float32", "Float64")

    @property
    def variable(self) -> Variable:
        def attribute(name: str) -> Any:
            return getattr(self.source, name) or getattr(self.source.declaredType, name, None)

        low, high = float(attribute("min") or -math.inf), float(attribute("max") or math.inf)
        return Variable(self.start, attribute("unit") or None, min=low, max=high)


class Archive:
    def __init__(self, path: Path) -> None:
        self.path, self.name = path.absolute(), path.name
        self._files = self._list_files()
        try:
            self.description: Any = fmpy.read_model_description(str(self.path), validate=False)
            self.scalars = [scalar for variable in self.description.modelVariables for scalar in _scalars(variable)]
        except Exception as error:
            raise self._refusal(f"its modelDescription.xml cannot be read ({error}); export it again") from None
        self.version = int(self.description.fmiVersion[0])
        if self.version not in (2, 3):
            raise self._refusal(f"it is FMI {self.description.fmiVersion}; export it as FMI 2.0 or 3.0")

    def __deepcopy__(self, memo: object) -> "Archive":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self.path,)

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.name} is refused: {cause}")

    def _list_files(self) -> list[str]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                for entry in archive.infolist():
                    path = PureWindowsPath(entry.filename)  # which knows both kinds of slash, and drives
                    if path.anchor or ".." in path.parts:
                        raise self._refusal(f"the path '{entry.filename}' leaves the archive")
                if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                    raise self._refusal(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GB")
                if broken := archive.testzip():
                    raise zipfile.BadZipFile(f"{broken} fails its checksum")
                files = [name.replace("\\", "/").removeprefix("./") for name in archive.namelist()]
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
            raise self._refusal(f"the archive is damaged or is no zip file ({error}); export it again") from None
        if "modelDescription.xml" not in files:
            raise self._refusal("it has no modelDescription.xml, so it is no FMU")
        return files

    def interface(self, kind: Kind) -> Any:
        """The kind's capability flags, or None."""
        return self.description.coSimulation if kind == "CoSimulation" else self.description.modelExchange

    def require(self, kind: Kind) -> None:
        if self.interface(kind) is None:
            reason = (
                "a prior, noise or sensors need" if kind == "ModelExchange" else "it is to step itself, which needs"
            )
            label = "Model Exchange" if kind == "ModelExchange" else "Co-Simulation"
            raise self._refusal(f"{reason} the {label} kind, and it does not offer that; export it as {label}")
        platform = fmpy.platform if self.version == 2 else fmpy.platform_tuple
        binary = f"binaries/{platform}/{self.interface(kind).modelIdentifier}{fmpy.sharedLibraryExtension}"
        if binary not in self._files:
            others = sorted({name.split("/")[1] for name in self._files if name.startswith("binaries/")} - {""})
            has = f"only for {', '.join(others)}" if others else "nor for any other"
            raise self._refusal(f"it has no binary for this platform ({binary}), {has}; export or compile it here")

    def instantiate(self, kind: Kind, name: str) -> "Instance":
        """A new instance. One that allows no second in a process gets its own copy of the files."""
        folder = _unpacked.get(self.path)
        if folder is None or self.interface(kind).canBeInstantiatedOnlyOncePerProcess:
            folder = _unpacked[self.path] = _Folder(self.path)
        return Instance(self, kind, name, folder)


def _scalars(variable: Any) -> Iterator[Scalar]:
    if variable.type in _NOT_NUMBERS or variable.causality == "independent":
        return
    shape = tuple(variable.shape or ())
    if (size := math.prod(shape)) > MAX_SCALARS:
        raise ValueError(f"{variable.name} has more than the limit of {MAX_SCALARS:,} elements")
    starts = [float({"true": "1", "false": "0"}.get(word, word)) for word in str(variable.start or "").split()]
    for index, place in enumerate(itertools.product(*(range(1, length + 1) for length in shape))):
        name = f"{variable.name}[{','.join(map(str, place))}]" if shape else variable.name
        yield Scalar(name, variable, index, size, starts[index % len(starts)] if starts else None)


class _Folder:
    """The unpacked files, which go when their last instance does."""

    def __init__(self, archive: Path) -> None:
        self.path, self.users = tempfile.mkdtemp(prefix="cosigma-fmu-"), 0
        self.remove = weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        with zipfile.ZipFile(archive) as files:
            for entry in files.infolist():
                entry.filename = entry.filename.replace("\\", "/")
                files.extract(entry, self.path)


_unpacked: weakref.WeakValueDictionary[Path, _Folder] = weakref.WeakValueDictionary()
_logs: dict[str, deque[str]] = {}
_numbers = itertools.count(1)


def _log(name: str, message: bytes | None) -> None:
    """An FMU may spell its own name as it likes; the newest instance then stands in."""
    if _logs and message:
        _logs.get(name, next(reversed(_logs.values()))).append(message.decode(errors="replace").strip())


def _callbacks() -> Any:
    """FMPy's proxy for printf-style messages keeps one logger for the process, so all instances share this."""
    from fmpy.logging import addLoggerProxy

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = _LOGGER
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free)
    addLoggerProxy(byref(callbacks))
    return callbacks


_LOGGER = fmi2.fmi2CallbackLoggerTYPE(
    lambda _, name, status, category, text: _log((name or b"").decode(errors="replace"), text)
)


class Instance:
    """`fmu` is FMPy's object, and `log` has the FMU's latest messages. It is freed by `close`, or else when dropped."""

    def __init__(self, archive: Archive, kind: Kind, name: str, folder: _Folder) -> None:
        label = f"{name or archive.path.stem}#{next(_numbers)}"
        self.log = _logs[label] = deque[str](maxlen=5)
        classes = (fmi2.FMU2Slave, fmi3.FMU3Slave) if kind == "CoSimulation" else (fmi2.FMU2Model, fmi3.FMU3Model)
        held: list[Any] = []
        folder.users += 1
        self.close = weakref.finalize(self, _free, held, label, folder, archive.path)
        here, identifier = os.getcwd(), archive.interface(kind).modelIdentifier
        try:
            self.fmu: Any = classes[archive.version - 2](
                guid=archive.description.guid,
                modelIdentifier=identifier,
                unzipDirectory=folder.path,
                instanceName=label,
                requireFunctions=False,
            )
            held.append(self.fmu)
            if archive.version == 2:
                self.fmu.instantiate(callbacks=_callbacks())
            else:
                self.fmu.instantiate(logMessage=lambda _, status, category, text: _log(label, text))
        except Exception as error:
            self.close()
            raise RunError(self.explain(f"{archive.name} cannot be instantiated: {error}")) from None
        finally:
            os.chdir(here)  # FMPy leaves it changed when a library fails to load

    def explain(self, cause: str) -> str:
        return f"{cause}; the FMU said: {' / '.join(self.log)}" if self.log else cause


def _free(held: list[Any], label: str, folder: _Folder, archive: Path) -> None:
    try:
        for fmu in held:
            (fmu.freeInstance if fmu.component else fmu.freeLibrary)()
    finally:
        del _logs[label]
        folder.users -= 1
        if not folder.users:
            folder.remove()
            if _unpacked.get(archive) is folder:
                del _unpacked[archive]
