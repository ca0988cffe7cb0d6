"""Scalar formulas as instructions. A truth value is 0 or 1."""

from pymc_discrete_hmc.native.buffer import Ints
from pymc_discrete_hmc.ratios.ir.expressions import Expr, Kind, parts_of
from pymc_discrete_hmc.ratios.tape import machine
from pymc_discrete_hmc.ratios.tape.writer import Writer

_CODES = {
    "add": machine.ADD,
    "sub": machine.SUBTRACT,
    "mul": machine.MULTIPLY,
    "divide": machine.DIVIDE,
    "lt": machine.LESS,
    "le": machine.AT_MOST,
    "eq": machine.EQUAL,
    "and": machine.MULTIPLY,
    "select": machine.SELECT,
    "abs": machine.ABSOLUTE,
    "sqrt": machine.ROOT,
    "exp": machine.EXP,
    "log": machine.LOG,
    "log1p": machine.LOG1P,
    "power": machine.POWER,
    "log_gamma": machine.LOG_GAMMA,
}
_MIRRORED = {"gt": machine.LESS, "ge": machine.AT_MOST}
_OTHERS = ("literal", "symbol", "float64", "int64", "neg", "not", "ne", "or")


def _has_instruction(part: Expr) -> bool:
    if part.op in ("and", "or", "int64"):  # not of bits, and not a rounding
        return part.args[0].kind is Kind.BOOL
    if part.op == "power":
        return part.kind is Kind.FLOAT
    return part.op in (*_CODES, *_MIRRORED, *_OTHERS)


def can_write(formula: Expr) -> bool:
    return all(map(_has_instruction, parts_of(formula)))


def write_formula(formula: Expr, known: dict[Expr, Ints], writer: Writer) -> Ints:
    """`known` has the symbols, and gains the other parts."""
    if formula not in known:
        operands = [write_formula(arg, known, writer) for arg in formula.args]
        known[formula] = _write(formula, operands, writer)
    return known[formula]


def _write(part: Expr, operands: list[Ints], writer: Writer) -> Ints:
    each, constant = writer.elementwise, writer.constant
    if part.kind is Kind.INT and part.op == "mul":  # an integer has no minus zero
        return each(machine.ADD, each(machine.MULTIPLY, *operands), constant(0))
    if part.kind is Kind.INT and part.op == "neg":
        return each(machine.SUBTRACT, constant(0), operands[0])
    if part.op in _CODES:
        return each(_CODES[part.op], *operands)
    if part.op in _MIRRORED:
        return each(_MIRRORED[part.op], *reversed(operands))
    match part.op:
        case "literal":
            return constant(part.value)
        case "neg":
            return each(machine.MULTIPLY, operands[0], constant(-1))
        case "not":
            return each(machine.EQUAL, operands[0], constant(0))
        case "ne":
            return each(machine.EQUAL, each(machine.EQUAL, *operands), constant(0))
        case "or":
            return each(machine.SELECT, operands[0], *operands)
    return operands[0]  # a cast, which changes no double
