"""Python's evaluation of an expression, with each intermediate value looked at."""

import ast
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mintest._inputs.formula.calls import Call, minds_missing, trace_call
from mintest._inputs.formula.gaps import Gaps, Traced, as_condition

# The methods of .str that compare each label with a pattern.
_READS_LABELS = ("contains", "startswith", "endswith", "match", "fullmatch")
# Stand-ins for operands that have been evaluated already.
_A, _B = ast.Name("a", ast.Load()), ast.Name("b", ast.Load())


@dataclass
class Tracer:
    names: dict[str, Any]
    columns: Collection[str]  # those of the names that are columns of the data
    user_functions: Collection[str]
    gaps: Gaps
    _parts: list[Traced] = field(default_factory=list)  # of the node being traced

    def trace(self, node: ast.expr) -> Traced:
        siblings, self._parts = self._parts, []
        traced = self.gaps.with_causes(self._trace(node), self._parts)
        self._parts = [*siblings, traced]
        return traced

    def _trace(self, node: ast.expr) -> Traced:
        gaps = self.gaps
        match node:
            case ast.Attribute():
                owner = self.trace(node.value)
                value = getattr(owner.value, node.attr)
                picked = isinstance(owner.value, pd.DataFrame) and gaps.is_column(value)
                counted = pd.api.types.is_scalar(value)  # x.size
                return gaps.made(value, [] if picked or counted else [owner])
            case ast.Subscript():
                owner, key = self.trace(node.value), self.trace(node.slice)
                value = gaps.with_nan(owner)[as_condition(key.value)]
                if gaps.is_column(owner.value) or not gaps.has_rows(value):
                    return gaps.made(value)
                return gaps.made(value, [owner, key])  # a matrix's column, or np.c_
            case ast.Slice():
                ends = (node.lower, node.upper, node.step)
                return gaps.made(slice(*(e and self.trace(e).value for e in ends)))
            case ast.List() | ast.Tuple() if not _has_stars(node.elts):
                items = tuple(map(self.trace, node.elts))
                kind = list if isinstance(node, ast.List) else tuple
                return replace(
                    gaps.made(kind(i.value for i in items), items), items=items
                )
            case ast.Dict() if None not in node.keys:
                entries = {
                    self.trace(key).value: self.trace(entry)
                    for key, entry in zip(
                        filter(None, node.keys), node.values, strict=True
                    )
                }
                items = tuple(entries.values())
                value = {key: entry.value for key, entry in entries.items()}
                return replace(gaps.made(value, items), items=items)
            case ast.UnaryOp():
                operands = [self.trace(node.operand)]
                return self._operation(ast.UnaryOp(node.op, _A), operands, node.op)
            case ast.BinOp():
                operands = [self.trace(node.left), self.trace(node.right)]
                return self._operation(ast.BinOp(_A, node.op, _B), operands, node.op)
            case ast.Compare(ops=[operator], comparators=[right]):
                a, b = self.trace(node.left), self.trace(right)
                equality = isinstance(operator, ast.Eq | ast.NotEq)
                operands = [
                    gaps.compared(a, node.left, b.value, equality),
                    gaps.compared(b, right, a.value, equality),
                ]
                return self._operation(
                    ast.Compare(_A, [operator], [_B]), operands, operator
                )
            case ast.Call() if not _has_stars([*node.args, *node.keywords]):
                return trace_call(self._call(node), gaps)
        # A name, a constant, or syntax that is taken whole, such as a comprehension.
        value = _evaluate(node, self.names)
        if pd.api.types.is_scalar(value) or callable(value) or minds_missing(node):
            return gaps.made(value)
        return gaps.made(value, [gaps.made(self.names[n]) for n in self._used(node)])

    def _used(self, node: ast.AST) -> list[str]:
        names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
        return [name for name in dict.fromkeys(names) if name in self.columns]

    def _operation(
        self, form: ast.expr, operands: list[Traced], operator: Any
    ) -> Traced:
        names = dict(zip("ab", (operand.value for operand in operands), strict=False))
        # pandas silences NumPy in its own operators.
        risky = isinstance(operator, ast.Div | ast.Pow)
        result = self.gaps.computed(lambda: _evaluate(form, names), operands, risky)
        if self.gaps.is_summary(result.value):
            return self.gaps.made(result.value)
        return self.gaps.short_circuited(result, operands, type(operator))

    def _call(self, node: ast.Call) -> Call:
        args = [self.trace(argument) for argument in node.args]
        subject = node.args[0] if args else node
        match node.func:
            case ast.Attribute(
                value=ast.Attribute(value=labels, attr="str"), attr=name
            ):
                column = self.trace(labels)
                if name in _READS_LABELS:
                    column = self.gaps.compared(column, labels)
                function, subject = None, labels
                args.insert(0, self.gaps.made(column.value.str, [column]))
            case ast.Attribute(value=written, attr=name):
                owner = self.trace(written)
                if self.gaps.has_rows(owner.value) or owner.unknown.any():
                    function, subject, args = None, written, [owner, *args]
                else:
                    function = getattr(owner.value, name)
            case _:
                function = self.trace(node.func).value
        parts = [node.func, *node.args, *(keyword.value for keyword in node.keywords)]
        return Call(
            node=node,
            function=function,
            args=args,
            options={str(k.arg): self.trace(k.value) for k in node.keywords},
            subject=subject,
            columns=self._used(node),
            user_defined=any(
                getattr(p, "id", None) in self.user_functions for p in parts
            ),
        )


def _evaluate(node: ast.expr, names: dict[str, Any]) -> Any:
    tree = ast.fix_missing_locations(ast.Expression(node))
    return eval(compile(tree, "<formula>", "eval"), names)


def _has_stars(parts: Sequence[ast.AST]) -> bool:
    return any(
        isinstance(p, ast.Starred) or getattr(p, "arg", "") is None for p in parts
    )
