"""An FMU of the Model Exchange kind as a model, which the filters can reach into."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from ..errors import Fault, InputError, RunError, refuse
from ..model import Code, Model, Variable
from .archive import Archive
from .exchange_instance import Exchanger, Roles, has_events
from .exchange_lanes import Lanes


class ModelExchange(Model):
    """It holds no instance itself: each compilation makes its own, when it is first called."""

    def __init__(self, archive: Archive) -> None:
        refuse(Fault(has_events(archive.name, which)) for which in _declared_events(archive.description))
        self.archive, description = archive, archive.description
        self._failure: BaseException | None = None
        self._starts: dict[tuple[float, ...], dict[str, float]] = {}
        elements: dict[Any, dict[str, Variable]] = defaultdict(dict)
        for scalar in archive.scalars:
            elements[scalar.source][scalar.name] = scalar.variable
        roles = _roles(archive)

        def named(variables: list[Any]) -> dict[str, Variable]:
            return {name: element for variable in variables for name, element in elements[variable].items()}

        declared = {unknown.variable: unknown.dependencies for unknown in description.outputs}
        feedthrough: dict[str, tuple[str, ...]] = {}
        for output in roles.outputs:
            read = declared.get(output)
            inputs = named(roles.inputs if read is None else [v for v in read if v.causality == "input"])
            feedthrough |= dict.fromkeys(elements[output], tuple(inputs))
        super().__init__(
            name=description.modelName or archive.name,
            description=description.description or "",
            states=named(roles.states),
            parameters={name: replace(v, value=v.value or 0.0) for name, v in named(roles.parameters).items()},
            inputs=named(roles.inputs),
            outputs=named(roles.outputs),
            feedthrough=feedthrough,
        )
        self.states = {name: replace(self.states[name], value=x) for name, x in self.start_states({}).items()}

    def start_states(self, given: Mapping[str, float]) -> Mapping[str, float]:
        groups = self.states, self.parameters, self.inputs
        states, parameters, inputs = (tuple(given.get(n, v.value or 0.0) for n, v in g.items()) for g in groups)
        key = states + parameters + inputs
        if key not in self._starts:
            self._starts[key] = dict(zip(self.states, self._initialize(states, parameters, inputs), strict=True))
        return self._starts[key]

    def _initialize(self, *values: tuple[float, ...]) -> list[float]:
        start = float(getattr(self.archive.description.defaultExperiment, "startTime", None) or 0)
        try:
            exchanger = Exchanger(self.archive, _roles(self.archive))
            with exchanger.explaining():
                exchanger.initialize(start, *values)
                states = exchanger.states()
        except RunError as error:
            raise InputError(str(error)) from None
        exchanger.close()
        return states

    def compile(self) -> Code:
        self._failure = None
        return Lanes(self.archive, _roles(self.archive), self._report).code()

    def _report(self, failure: BaseException) -> None:
        self._failure = failure

    def failure(self) -> BaseException | None:
        return self._failure


def _roles(archive: Archive) -> Roles:
    states = [unknown.variable.derivative for unknown in archive.description.derivatives]
    if None in states:
        raise InputError(f"{archive.name} is refused: it lists a derivative that names no state; export it again")
    taken = set(states)
    others = [v for v in dict.fromkeys(scalar.source for scalar in archive.scalars) if v not in taken]
    return Roles(states, *([v for v in others if v.causality == role] for role in ("parameter", "input", "output")))


def _declared_events(description: Any) -> Iterator[str]:
    if count := description.numberOfEventIndicators:
        names = ", ".join(unknown.variable.name for unknown in description.eventIndicators[:5])
        yield f"state events ({count} event indicator{'s' * (count > 1)}{names and ': '}{names})"
    if clocks := [variable.name for variable in description.modelVariables if variable.type == "Clock"]:
        yield f"clocks ({', '.join(clocks[:5])})"
