"""Hashes of all that a run's numbers depend on, so that a study never reuses a stale run."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from ...blocks.errors import InputError
from ..document import Items, Place, Section, read_document
from ..scenario import Scenario


def fingerprint(scenario: Scenario) -> str:
    """Of the scenario as changed, but for its seed, and of the contents of each file that it names."""
    assert scenario.document is not None
    settings = {key: value for key, value in scenario.document.items() if key != "seed"}
    return _digest(json.dumps(settings, default=repr), _named_files(scenario.document, set()))


@cache
def source_fingerprint() -> str:
    """Of cosigma itself, whose library holds physics that can change without a new version number."""
    root = Path(__file__).parents[2]
    folders = [root / name for name in ("blocks", "orchestrator", "models", "scenarios")]
    return _digest("", (p for one in folders for p in sorted(one.rglob("*")) if p.suffix in (".py", ".yaml")))


def _digest(text: str, files: Iterator[Path]) -> str:
    digest = hashlib.sha256(text.encode())
    for path in files:
        with suppress(OSError), path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _named_files(node: Section | Items, seen: set[Path]) -> Iterator[Path]:
    """Any text may be a path, since a user's function takes what arguments it likes."""
    places: dict[Any, Place] = node.places
    for key, value in node.items() if isinstance(node, Section) else enumerate(node):
        if isinstance(value, Section | Items):
            yield from _named_files(value, seen)
        elif isinstance(value, str):
            name = value.rpartition(":")[0] if ".py:" in value else value
            path = places.get(key, node.place).folder / os.path.expanduser(name)
            if os.path.isfile(path) and path.resolve() not in seen:
                seen.add(path.resolve())
                yield path
                if path.suffix == ".py":
                    yield from imported_neighbours(path)
                elif path.suffix in (".yaml", ".yml"):
                    with suppress(InputError):
                        yield from _named_files(read_document(path), seen)


def imported_neighbours(path: Path) -> list[Path]:
    from modulefinder import ModuleFinder

    finder = ModuleFinder([str(path.parent)])
    with suppress(SyntaxError, ImportError):
        finder.run_script(str(path))
    files = (getattr(module, "__file__", None) for module in finder.modules.values())
    return [Path(file) for file in files if file]
