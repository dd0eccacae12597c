"""FMUs of FMI 2.0 and 3.0 as blocks and as models. FMPy is imported only when one is loaded."""

from pathlib import Path
from typing import Literal

from ..errors import InputError
from ..interface import Block
from ..model import Model

__all__ = ["load_fmu"]

Kind = Literal["co-simulation", "model-exchange"]


def load_fmu(file: str | Path, kind: Kind | None = None, copies: bool = False) -> Block | Model:
    """An FMU as a block that steps itself (Co-Simulation, the default where it is offered) or as a model.

    With `copies`, a Co-Simulation FMU carries its inputs' uncertainty through one more instance for each error sample.
    """
    try:
        from .archive import Archive
    except ModuleNotFoundError as error:
        raise InputError(f"FMUs need {error.name}; install cosigma with the extra [fmi]") from None
    archive = Archive(Path(file))
    if kind == "model-exchange" or (kind is None and archive.description.coSimulation is None):
        from .exchange import ModelExchange

        archive.require("ModelExchange")
        return ModelExchange(archive)
    from .cosimulation import CoSimulation

    archive.require("CoSimulation")
    return CoSimulation(archive, copies)
