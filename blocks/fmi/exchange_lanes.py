"""A model's two C functions, answered lane by lane by instances of an FMU."""

import ctypes
import math
import sys
from collections.abc import Callable
from typing import Any

from ..model import MODEL_FUNCTION, Code
from .archive import Archive
from .exchange_instance import Exchanger, Roles, Values, size

MOST_INSTANCES = 32

Point = tuple[float, ...]


class Lanes:
    """Each set of parameters among the lanes gets an instance, so that it is applied once a step, not once a stage."""

    def __init__(self, archive: Archive, roles: Roles, report: Callable[[BaseException], None]) -> None:
        self.archive, self.roles, self.report = archive, roles, report
        groups = roles.states, roles.parameters, roles.inputs, roles.outputs
        self.nx, self.np, self.nu, self.ny = (sum(map(size, group)) for group in groups)
        flags = archive.description.modelExchange
        self.most = 1 if flags.canBeInstantiatedOnlyOncePerProcess else MOST_INSTANCES
        self.completes = flags.needsCompletedIntegratorStep
        self.pool: list[Exchanger] = []
        self.origin: tuple[float, Values, Values] = (math.inf, (), ())  # the earliest time, with its states and inputs
        self.step_end = -math.inf

    def code(self) -> Code:
        functions = MODEL_FUNCTION(self._rates), MODEL_FUNCTION(self._outputs)
        # ctypes.cast would make a reference cycle, and a dropped Code must free its instances at once.
        rates, outputs = (ctypes.c_void_p.from_address(ctypes.addressof(f)).value or 0 for f in functions)
        return Code(rates, outputs, keep=functions, thread_safe=False, release=self.close)

    def _rates(self, _: int, t: float, dt: float, x: int, p: int, u: int, result: int, lanes: int) -> int:
        return self._answer(self._begins_step(t, dt), True, t, x, p, u, result, lanes) if self.nx else 0

    def _outputs(self, _: int, t: float, dt: float, x: int, p: int, u: int, result: int, lanes: int) -> int:
        return self._answer(not self.nx and self._begins_step(t, 0.0), False, t, x, p, u, result, lanes)

    def _begins_step(self, t: float, dt: float) -> bool:
        """A step's first stage is at the accepted end of the step before, which a last stage falls just short of."""
        if not self.completes or t < self.step_end - 8 * sys.float_info.epsilon * max(abs(t), dt):
            return False
        self.step_end = t + dt
        return t > self.origin[0]

    def _answer(self, complete: bool, rates: bool, t: float, x: int, p: int, u: int, result: int, lanes: int) -> int:
        try:
            states, inputs = _read(x, self.nx, lanes), _read(u, self.nu, lanes)
            if t < self.origin[0]:
                self.origin = t, states[-1], inputs[-1]
            # The last lane is the mean and goes first. Lanes that repeat another cost nothing.
            groups: dict[Point, dict[tuple[Point, Point], list[int]]] = {}
            for lane, parameters in reversed(list(enumerate(_read(p, self.np, lanes)))):
                groups.setdefault(parameters, {}).setdefault((states[lane], inputs[lane]), []).append(lane)
            table: list[Any] = [0.0] * (lanes * (self.nx if rates else self.ny))
            for parameters, exchanger in self._share_out(list(groups)):
                with exchanger.explaining():
                    if not exchanger.can_reach(t, parameters):
                        exchanger.initialize(self.origin[0], self.origin[1], parameters, self.origin[2])
                    for k, (point, alike) in enumerate(groups[parameters].items()):
                        exchanger.move(t, point[0], parameters, point[1])
                        if complete and not k:
                            exchanger.complete_step(t)
                        values = exchanger.rates() if rates else exchanger.outputs()
                        for lane in alike:
                            table[lane::lanes] = values
            if table:
                (ctypes.c_double * len(table)).from_address(result)[:] = table
        except BaseException as error:  # it cannot cross C
            self.report(error)
            self.close()
            return 1
        return 0

    def close(self) -> None:
        while self.pool:
            self.pool.pop().close()

    def _share_out(self, wanted: list[Point]) -> list[tuple[Point, Exchanger]]:
        """Instances that hold their parameters already come first. If there are too few, one serves all the rest."""
        holding = {exchanger.parameters: exchanger for exchanger in self.pool}
        pairs = [(parameters, holding[parameters]) for parameters in wanted if parameters in holding]
        if len(pairs) == len(wanted):
            return pairs
        while len(self.pool) < min(len(wanted), self.most):
            self.pool.append(Exchanger(self.archive, self.roles))
        busy = {exchanger for _, exchanger in pairs}
        spare = [exchanger for exchanger in self.pool if exchanger not in busy] or self.pool[-1:]
        rest = [parameters for parameters in wanted if parameters not in holding]
        return pairs + [(parameters, spare[min(k, len(spare) - 1)]) for k, parameters in enumerate(rest)]


def _read(address: int, rows: int, lanes: int) -> list[Point]:
    flat = tuple((ctypes.c_double * (rows * lanes)).from_address(address)[:]) if rows else ()
    return [flat[lane::lanes] for lane in range(lanes)]
