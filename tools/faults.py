"""The faults that ``mutants.py`` can put into a source file.

Operator faults come from Cosmic Ray. Domain faults are mistakes that are typical of battery code, and that tests with
an efficiency of 1 and hourly steps cannot see.
"""

import ast
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.operator import Operator
from cosmic_ray.operators.provider import OperatorProvider

# Slips that a person could make. Others, such as a shift in place of a sum, only crash, and would flatter the tests.
_OPERATORS = [
    *(f"ReplaceBinaryOperator_{swap}" for swap in ("Add_Sub", "Sub_Add", "Mul_Div", "Div_Mul")),
    *(f"ReplaceComparisonOperator_{swap}" for swap in ("Lt_GtE", "LtE_Gt", "Gt_LtE", "GtE_Lt", "Eq_NotEq", "NotEq_Eq")),
    "ReplaceUnaryOperator_Delete_USub",
    "ReplaceUnaryOperator_Delete_Not",
    "ReplaceAndWithOr",
    "ReplaceOrWithAnd",
    "ReplaceTrueWithFalse",
    "ReplaceFalseWithTrue",
    "ReplaceBreakWithContinue",
    "NumberReplacer",
]
_OTHER_EFFICIENCY = {"charge_efficiency": "discharge_efficiency", "discharge_efficiency": "charge_efficiency"}
_SIMILAR_ARGUMENTS = re.compile(
    r"(?P<power>_kw$)|(?P<energy>_kwh$)|(?P<time>seconds$|^grain$)|(?P<day>days?$)|(?P<price>buy|sell)"
    r"|(?P<money>bill|cost|bound)|(?P<end>^(first|second|last|end|low|high)$)"
)
"""Two arguments that match the same group have the same type, so swapping them does not simply crash."""
_SYMMETRIC_FUNCTIONS = {"min", "max", "minimum", "maximum", "gcd", "hypot", "isclose", "allclose"}


class Fault(NamedTuple):
    """One change to a source file. ``apply`` returns the changed source."""

    kind: str
    line: int
    apply: Callable[[], str]


class _SwapMinAndMax(Operator):
    def mutation_positions(self, node: Any) -> Iterator[Any]:
        if node.type == "name" and re.fullmatch(r"(arg)?(min|max)(imum)?", node.value):
            yield node.start_pos, node.end_pos

    def mutate(self, node: Any, index: int) -> Any:
        node.value = node.value.replace("min", "max") if "min" in node.value else node.value.replace("max", "min")
        return node

    @classmethod
    def examples(cls) -> tuple[()]:
        return ()


def operator_faults(source: str) -> Iterator[Fault]:
    """Every way to change one operator, comparison or constant."""
    nodes = list(ast_nodes(get_ast(source)))
    for operator in [_SwapMinAndMax(), *(OperatorProvider()[name]() for name in _OPERATORS)]:
        lines = [start[0] for node in nodes for start, _ in operator.mutation_positions(node)]
        for occurrence, line in enumerate(lines):
            yield Fault("operator", line, partial(mutate_code, source, operator, occurrence))


def domain_faults(source: str) -> Iterator[Fault]:
    """Every way to swap two similar arguments, misplace an efficiency, omit the step length or forget the reserve."""
    for node in ast.walk(ast.parse(source)):
        for kind, find in _DOMAIN_KINDS.items():
            for replacements in find(node):
                yield Fault(kind, min(old.lineno for old in replacements), partial(_replace, source, replacements))


Replacements = dict[ast.expr, str]
"""The new text for each of some expressions."""


def _swapped_arguments(node: ast.AST) -> Iterator[Replacements]:
    if isinstance(node, ast.Call) and _name_of(node.func) not in _SYMMETRIC_FUNCTIONS:
        for first, second in zip(node.args, node.args[1:], strict=False):
            groups = [
                match and match.lastgroup for match in map(_SIMILAR_ARGUMENTS.search, map(_name_of, (first, second)))
            ]
            if groups[0] and groups[0] == groups[1] and ast.unparse(first) != ast.unparse(second):
                yield {first: ast.unparse(second), second: ast.unparse(first)}


def _misplaced_efficiency(node: ast.AST) -> Iterator[Replacements]:
    if isinstance(node, ast.Attribute) and _is_read(node, *_OTHER_EFFICIENCY):
        yield {node: f"{ast.unparse(node.value)}.{_OTHER_EFFICIENCY[node.attr]}"}
    for factor in _factors(node):
        if _is_read(factor, *_OTHER_EFFICIENCY):
            yield {factor: f"(1 / {ast.unparse(factor)})"}


def _missing_step_hours(node: ast.AST) -> Iterator[Replacements]:
    yield from ({factor: "1.0"} for factor in _factors(node) if _is_read(factor, "step_hours", "hours"))


def _forgotten_reserve(node: ast.AST) -> Iterator[Replacements]:
    if isinstance(node, ast.Attribute) and _is_read(node, "reserve_kwh"):
        yield {node: "0.0"}
    elif isinstance(node, ast.Call) and _name_of(node.func) == "above_reserve":
        yield {node: f"({ast.unparse(node.args[1])})"}
    elif isinstance(node, ast.Call) and _name_of(node.func) == "energy_for":
        yield {node: f"{ast.unparse(node.args[0])}.energy_kwh"}


_DOMAIN_KINDS = {
    "swapped arguments": _swapped_arguments,
    "efficiency on the wrong side": _misplaced_efficiency,
    "missing step_hours": _missing_step_hours,
    "forgotten reserve": _forgotten_reserve,
}


def _name_of(node: ast.AST) -> str:
    """The last name in an expression such as ``view.buy_price[0]``, or an empty string."""
    if isinstance(node, ast.Subscript):
        return _name_of(node.value)
    return node.attr if isinstance(node, ast.Attribute) else node.id if isinstance(node, ast.Name) else ""


def _is_read(node: ast.AST, *names: str) -> bool:
    return isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Load) and _name_of(node) in names


def _factors(node: ast.AST) -> list[ast.expr]:
    """The two sides of a product or a quotient."""
    return [node.left, node.right] if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div) else []


def _replace(source: str, replacements: Replacements) -> str:
    text = source.encode()  # ast counts columns in bytes
    line_starts = [0, *(match.end() for match in re.finditer(b"\n", text))]
    for node in sorted(replacements, key=lambda node: (node.lineno, node.col_offset), reverse=True):
        start, end = (
            line_starts[node.lineno - 1] + node.col_offset,
            line_starts[node.end_lineno - 1] + node.end_col_offset,
        )
        text = text[:start] + replacements[node].encode() + text[end:]
    return text.decode()
