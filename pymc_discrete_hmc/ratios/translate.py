"""From generated source straight to LLVM instructions.

Numba's analysis of a function takes over 10 ms a line, and more in a long one. Generated code
needs none of it: its blocks nest, and a variable keeps the type of its first value. Each operation
and call is still typed and lowered by Numba, so the source means what it would mean there.
"""

import ast
import collections
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod,
    ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor,
    ast.USub: operator.neg, ast.Not: operator.not_, ast.Invert: operator.invert,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.Eq: operator.eq, ast.NotEq: operator.ne,
}  # fmt: skip
_NUMBERS = {bool: types.boolean, int: types.int64, float: types.float64}


class Value(NamedTuple):
    """An LLVM value with its Numba type."""

    code: Any
    type: Any


def translated(source: str, name: str, signature: Any) -> Any:
    """A function of the source, as an intrinsic that takes its arguments in one tuple."""

    def build(context: Any, builder: Any, _: Any, packed: Any) -> Any:
        module = _Module(source, context, builder)
        arguments = list(map(Value, cgutils.unpack_tuple(builder, packed[0]), signature.args))
        return _Function(module, module.functions[name]).inline(arguments).code

    return intrinsic(lambda typing, arguments: (signature.return_type(arguments), build))


def _keep_rolled(back_edge: Any) -> None:
    """Tell LLVM neither to unroll nor to vectorise a loop."""
    module = back_edge.module
    hint = module.add_metadata(["llvm.loop.disable_nonforced"])
    loop = module.add_metadata([f"loop {len(module.metadata)}"])  # equal nodes would be shared
    loop.operands = (loop, hint)
    back_edge.set_metadata("llvm.loop", loop)


class _Module:
    """The source's functions, and Numba's version of whatever it imports."""

    def __init__(self, source: str, context: Any, builder: Any) -> None:
        self.context = context
        self.builder = builder
        statements = ast.parse(source).body
        self.functions = {x.name: x for x in statements if isinstance(x, ast.FunctionDef)}
        rest = ast.Module([x for x in statements if not isinstance(x, ast.FunctionDef)], [])
        self._names: dict[str, Any] = {"abs": abs, "min": min, "max": max}
        exec(compile(rest, "<generated>", "exec"), self._names)
        self._resolve = functools.cache(self._implementation)

    def lookup(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self.lookup(node.value), node.attr)
        assert isinstance(node, ast.Name)
        return self._names[node.id]

    def number(self, number: Any) -> Value:
        kind = _NUMBERS[type(number)]
        return Value(self.context.get_constant(kind, number), kind)

    def cast(self, x: Value, kind: Any) -> Any:
        return self.context.cast(self.builder, x.code, x.type, kind)

    def packed(self, parts: Sequence[Value], kind: Any) -> Value:
        codes = [self.cast(x, own) for x, own in zip(parts, kind, strict=True)]
        return Value(self.context.make_tuple(self.builder, kind, codes), kind)

    def apply(self, function: Any, arguments: Sequence[Value]) -> Value:
        signature, build = self._resolve(function, tuple(x.type for x in arguments))
        if signature.args and isinstance(
            signature.args[-1], types.StarArgTuple | types.StarArgUniTuple
        ):
            plain = len(signature.args) - 1
            arguments = [*arguments[:plain], self.packed(arguments[plain:], signature.args[-1])]
        operands = [self.cast(x, kind) for x, kind in zip(arguments, signature.args, strict=True)]
        return Value(build(self.builder, operands), signature.return_type)

    def _implementation(self, function: Any, kinds: tuple) -> tuple[Any, Callable[..., Any]]:
        typing = self.context.typing_context
        callee = typing.resolve_value_type(function)
        if (signature := typing.resolve_function_type(callee, kinds, {})) is None:
            raise TypeError(f"{function} does not take {kinds}")
        return signature, self.context.get_function(callee, signature)


class _Function(ast.NodeVisitor):
    """One copy of a function's body. It returns a float, and calls its siblings by copying them."""

    def __init__(self, module: _Module, definition: ast.FunctionDef) -> None:
        self._module = module
        self._builder = module.builder
        self._definition = definition
        self._writes = collections.Counter(
            x.id
            for x in ast.walk(definition)
            if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)
        )
        self._values: dict[str, Value] = {}  # of the names that are written once
        self._slots: dict[str, Value] = {}  # the addresses of the others
        self._result = cgutils.alloca_once(self._builder, module.number(0.0).code.type)
        self._exit = self._builder.append_basic_block("exit")

    def inline(self, arguments: Sequence[Value]) -> Value:
        for parameter, x in zip(self._definition.args.args, arguments, strict=True):
            self._writes[parameter.arg] += 1
            self._write(parameter.arg, x)
        self._run(self._definition.body)
        self._builder.unreachable()
        self._builder.position_at_end(self._exit)
        return Value(self._builder.load(self._result), types.float64)

    def generic_visit(self, node: ast.AST) -> None:
        raise SyntaxError(f"generated code cannot hold `{ast.unparse(node)}`")

    def _run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self.visit(statement)

    def _write(self, name: str, x: Value) -> None:
        if self._writes[name] == 1:
            self._values[name] = x
            return
        if name not in self._slots:
            self._slots[name] = Value(cgutils.alloca_once(self._builder, x.code.type), x.type)
        slot = self._slots[name]
        if x.type != slot.type and self._unified(x, slot) != slot.type:
            raise TypeError(f"{name} starts as {slot.type}, and cannot hold {x.type}")
        self._builder.store(self._module.cast(x, slot.type), slot.code)

    def _unified(self, a: Value, b: Value) -> Any:
        return self._module.context.typing_context.unify_types(a.type, b.type)

    def _as(self, node: ast.expr, kind: Any) -> Any:
        return self._module.cast(self.visit(node), kind)

    def _element(self, node: ast.Subscript) -> Value:
        """The address of an element, and the element's type."""
        pointer = self.visit(node.value)
        offset = self._as(node.slice, types.int64)
        return Value(self._builder.gep(pointer.code, [offset]), pointer.type.dtype)

    def _assign(self, target: ast.expr, x: Value) -> None:
        if isinstance(target, ast.Name):
            self._write(target.id, x)
        elif isinstance(target, ast.Subscript):
            element = self._element(target)
            self._builder.store(self._module.cast(x, element.type), element.code)
        else:
            self.generic_visit(target)

    def _operate(self, op: ast.AST, *operands: ast.expr) -> Value:
        return self._module.apply(_OPERATORS[type(op)], list(map(self.visit, operands)))

    def visit_Pass(self, node: ast.Pass) -> None:
        return

    def visit_Expr(self, node: ast.Expr) -> None:
        self.visit(node.value)

    def visit_Assign(self, node: ast.Assign) -> None:
        x = self.visit(node.value)
        for target in node.targets:
            self._assign(target, x)

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        self._assign(node.target, self._operate(node.op, node.target, node.value))

    def visit_Return(self, node: ast.Return) -> None:
        assert node.value is not None
        self._builder.store(self._as(node.value, types.float64), self._result)
        self._builder.branch(self._exit)
        self._builder.position_at_end(self._builder.append_basic_block("unreached"))

    def visit_If(self, node: ast.If) -> None:
        with self._builder.if_else(self._as(node.test, types.boolean)) as branches:
            for branch, statements in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    self._run(statements)

    def visit_While(self, node: ast.While) -> None:
        builder = self._builder
        test, body, end = map(builder.append_basic_block, ("test", "body", "end"))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(self._as(node.test, types.boolean), body, end)
        builder.position_at_end(body)
        self._run(node.body)
        builder.branch(test)
        builder.position_at_end(end)

    def visit_For(self, node: ast.For) -> None:
        match node.iter:
            case ast.Call(ast.Name("range" | "few" as kind), [_] | [_, _] as limits):
                zero, one = (self._module.number(k).code for k in (0, 1))
                start, stop = [zero, *(self._as(x, types.int64) for x in limits)][-2:]
                with cgutils.for_range_slice(self._builder, start, stop, one) as (counter, _):
                    self._assign(node.target, Value(counter, types.int64))
                    self._run(node.body)
                    last = self._builder.block
                if kind == "few":
                    _keep_rolled(last.terminator)
            case _:
                self.generic_visit(node.iter)

    def visit_Constant(self, node: ast.Constant) -> Value:
        return self._module.number(node.value)

    def visit_Name(self, node: ast.Name) -> Value:
        if slot := self._slots.get(node.id):
            return Value(self._builder.load(slot.code), slot.type)
        return self._values.get(node.id) or self._module.number(self._module.lookup(node))

    def visit_Subscript(self, node: ast.Subscript) -> Value:
        element = self._element(node)
        return Value(self._builder.load(element.code), element.type)

    def visit_Tuple(self, node: ast.Tuple) -> Value:
        parts = list(map(self.visit, node.elts))
        return self._module.packed(parts, types.BaseTuple.from_types([x.type for x in parts]))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Value:
        match node:
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
                return self._module.number(-number)
        return self._operate(node.op, node.operand)

    def visit_BinOp(self, node: ast.BinOp) -> Value:
        return self._operate(node.op, node.left, node.right)

    def visit_Compare(self, node: ast.Compare) -> Value:
        if len(node.ops) > 1:
            self.generic_visit(node)
        return self._operate(node.ops[0], node.left, node.comparators[0])

    def visit_BoolOp(self, node: ast.BoolOp) -> Value:
        """Only for a test of truth. All its parts are evaluated, so none may read memory."""
        if any(isinstance(x, ast.Subscript | ast.Call) for x in ast.walk(node)):
            self.generic_visit(node)
        join = self._builder.or_ if isinstance(node.op, ast.Or) else self._builder.and_
        tests = [self._as(x, types.boolean) for x in node.values]
        return Value(functools.reduce(join, tests), types.boolean)

    def visit_IfExp(self, node: ast.IfExp) -> Value:
        """The first branch sets the type."""
        name = f"choice {id(node)}"
        with self._builder.if_else(self._as(node.test, types.boolean)) as branches:
            for branch, x in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    self._write(name, self.visit(x))
        return self.visit(ast.Name(name))

    def visit_Call(self, node: ast.Call) -> Value:
        if node.keywords:
            self.generic_visit(node)
        arguments = list(map(self.visit, node.args))
        siblings = self._module.functions
        if isinstance(node.func, ast.Name) and node.func.id in siblings:
            return _Function(self._module, siblings[node.func.id]).inline(arguments)
        return self._module.apply(self._module.lookup(node.func), arguments)
