"""Turning a traced program into steps, with the work that XLA cannot do across kernels done.

Calls are opened, small operations take their faster forms, repeats and dead steps are dropped,
and each step leaves every loop that it does not depend on.
"""

from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from .._trace.interpret import at_source, evaluate
from .picks import batch_and_place, flat_copy, picked_again
from .products import as_product
from .small import Form, is_small_matrix, small_form, written_out
from .steps import Block, Loop, Slot, Step, stored
from .tall import on_its_side

#: Where these make an array from smaller ones, computing it again costs less than storing it.
CHEAP = frozenset(
    """add and convert_element_type eq ge gt iota jaxcuts_cast le lt mul ne neg not or pvary
    select_n squeeze sub transpose""".split()
)
#: These compute nothing, so their results are never stored.
VIEWS = ("broadcast_in_dim", "reshape")
BARRIERS = ("layout_constraint", "optimization_barrier")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.ndarray | np.generic) and np.ndim(value) == 0


def _identity(value: Any) -> Any:
    if _is_number(value):
        return jax.typeof(value), np.asarray(value).tobytes()
    return value if isinstance(value, Slot) else id(value)


def _all_one(values: list[Any]) -> bool:
    return all(value is values[0] for value in values)


def _called(equation: Any, operands: list[Any]) -> tuple[Any, list[Any]] | None:
    """If the equation only calls a program, that program and its inputs."""
    name, params = equation.primitive.name, equation.params
    if name in ("closed_call", "custom_jvp_call"):
        return params["call_jaxpr"], operands
    if name == "jaxcuts_instance" and not params["levels"]:
        return params["program"], operands
    if name == "custom_linear_solve":
        counts = params["const_lengths"]
        own = operands[counts.matvec + counts.vecmat :][: counts.solve]
        return params["jaxprs"].solve, own + operands[sum(counts) :]
    return None


def _handed_back(branches: Any, operands: list[Any]) -> list[Slot]:
    """The small matrices that some branch returns as they are."""
    return [
        operand
        for branch in branches
        for atom, operand in zip(branch.jaxpr.invars, operands, strict=True)
        if isinstance(operand, Slot) and is_small_matrix(atom.aval)
        if any(atom is result for result in branch.jaxpr.outvars)
    ]


def _live(steps: list[Step], outputs: list[Any]) -> Block:
    """The steps that are needed. Each waits past any branch that does not read it.

    It then shares a kernel with its readers, and need not be stored.
    """
    due, kept = dict.fromkeys(stored(outputs), len(steps)), []
    for place, step in reversed(list(enumerate(steps))):
        times = [due[slot] for slot in step.results if slot in due]
        if step.equation.effects or times:
            fixed = step.equation.effects or step.equation.primitive.name == "cond"
            time = place if fixed else min(times)
            due.update({slot: min(time, due.get(slot, time)) for slot in step.reads()})
            kept.append((time, place))
    return Block([steps[place] for _, place in sorted(kept)], outputs)


class _Recorder:
    def __init__(self) -> None:
        #: The steps of each open loop, from the outside in, by what they compute.
        self._scopes: list[dict[Any, Step]] = []
        self._forms: dict[Any, Any] = {}
        #: What a barrier has had written out, which later steps read and do not compute again.
        self._written: dict[Slot, Slot] = {}

    def block(self, program: Any, inputs: list[Any]) -> Block:
        self._scopes.append({})
        outputs = evaluate(program, inputs, self._rewrite)
        return _live(list(self._scopes.pop().values()), outputs)

    def _rewrite(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if (call := _called(equation, operands)) is not None:
            return evaluate(*call, self._rewrite)
        if name == "stop_gradient" or (name == "select_n" and _all_one(operands[1:])):
            return operands[-1:]
        if name == "select_n" and _is_number(operands[0]):
            return [operands[1 + int(operands[0])]]
        if name == "while" and params["cond_jaxpr"].out_avals[0].shape == ():
            return self._loop(equation, operands)
        if name == "cond":
            # Else a rare branch that calls LAPACK chooses the order, and every pass transposes.
            for slot in _handed_back(params["branches"], operands[1:]):
                self._apply(equation, written_out, [slot], [slot.aval])
            operands = [picked_again(operand) for operand in operands]
        if rewritten := on_its_side(equation, operands) or as_product(equation, operands):
            form, sources = rewritten
            return self._apply(equation, form, sources, [slot.aval for slot in sources], form)
        repeated = len(operands) > 1 and _all_one(operands)
        if (form := small_form(equation, repeated)) is None:
            return self._place(equation, operands)
        types = [atom.aval for atom in equation.invars]
        return self._apply(equation, form, operands, types, name, repeated, *params.values())

    def _apply(
        self, equation: Any, form: Form, operands: list[Any], types: list[Any], *name: Any
    ) -> list[Any]:
        """Record `form`, which is traced once for each name and types."""
        if (key := (*name, *types)) not in self._forms:
            with at_source(equation):
                self._forms[key] = jax.make_jaxpr(form)(*types)
        return evaluate(self._forms[key], operands, self._place)

    def _loop(self, equation: Any, operands: list[Any]) -> list[Slot]:
        params, depth = equation.params, len(self._scopes)
        middle = params["cond_nconsts"]
        end = middle + params["body_nconsts"]
        carry = [Slot(depth, atom.aval) for atom in equation.outvars]
        test = self.block(params["cond_jaxpr"], operands[:middle] + carry)
        body = self.block(params["body_jaxpr"], operands[middle:end] + carry)
        results = [Slot(depth - 1, slot.aval) for slot in carry]
        self._scopes[-1][object()] = Step(
            equation, operands[end:], results, Loop(carry, test, body)
        )
        return results

    def _latest(self, value: Any) -> Any:
        while isinstance(value, Slot) and value in self._written:
            value = self._written[value]
        return value

    def _place(self, equation: Any, operands: list[Any]) -> list[Slot]:
        name = equation.primitive.name
        if name not in BARRIERS:
            operands = [self._latest(operand) for operand in operands]
        elif name == "layout_constraint" and (pick := batch_and_place(operands[0])):
            copy = self._apply(equation, flat_copy, pick, [slot.aval for slot in pick], flat_copy)
            self._written[operands[0]], operands = copy[0], copy
        slots = [operand for operand in operands if isinstance(operand, Slot)]
        depth = max((slot.depth for slot in slots), default=0)
        key = (equation.primitive, *equation.params.items(), *map(_identity, operands))
        if equation.effects or "callback" in name:
            depth, key = len(self._scopes) - 1, object()
        step = Step(equation, operands, [Slot(depth, atom.aval) for atom in equation.outvars])
        for slot in step.results:
            slot.maker = step
        size = max((slot.size for slot in slots), default=0)
        entry = name in ("slice", "squeeze") and step.results[0].size == 1
        grows = name in CHEAP and size < step.results[0].size
        if entry or grows or name in VIEWS:
            step.results[0].size, step.results[0].recipe = 1 if entry else size, step
        results = self._scopes[depth].setdefault(key, step).results
        if name in BARRIERS and len(operands) == len(slots) == 1:
            self._written[slots[0]] = results[0]
        return results


def steps_of(program: Any) -> tuple[list[Slot], Block]:
    """The constants and inputs of a closed jaxpr, and the steps from them to its outputs."""
    inputs = [Slot(0, atom.aval) for atom in (*program.jaxpr.constvars, *program.jaxpr.invars)]
    count = len(program.consts)
    opened = SimpleNamespace(jaxpr=program.jaxpr, consts=inputs[:count])
    return inputs, _Recorder().block(opened, inputs[count:])
