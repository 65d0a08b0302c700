"""What the user's source code does with its variables. Where there is no source, every name counts as read."""

import ast
import functools
import linecache
import types
from collections.abc import Iterable
from typing import NamedTuple

_GROW = {"append", "appendleft", "extend", "add", "update"}
_EMPTY = {"clear", "fill"}
_EFFECTS = {"random", "copyto", "insert", "pop", "popleft", "setattr"}  # Names of other ways to change something.


class Usage(NamedTuple):
    """The names of variables and attributes that one function reads, sets afresh, and builds on.

    `keeps` are those of the last two kinds that outlive the call.
    """

    reads: frozenset[str]
    sets: frozenset[str]
    grows: frozenset[str]
    keeps: frozenset[str] = frozenset()


@functools.lru_cache(maxsize=64)
def _definitions(source: str) -> dict[tuple[str, int], list[ast.AST]]:
    found: dict[tuple[str, int], list[ast.AST]] = {}
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Lambda):
            found.setdefault(("<lambda>", node.lineno), []).append(node)
        elif isinstance(node, ast.FunctionDef):
            found[node.name, min([node.lineno, *(each.lineno for each in node.decorator_list)])] = [node]
    return found


def definitions(code: types.CodeType) -> list[ast.AST]:
    """The syntax of a function: several if lambdas share its line, and none if its source is gone."""
    try:
        return _definitions("".join(linecache.getlines(code.co_filename))).get((code.co_name, code.co_firstlineno), [])
    except SyntaxError:
        return []


def _holder(node: ast.AST) -> ast.AST:
    while isinstance(node, ast.Subscript):
        node = node.value
    return node


def name_of(node: ast.AST) -> str:
    node = _holder(node)
    return node.id if isinstance(node, ast.Name) else node.attr if isinstance(node, ast.Attribute) else ""


@functools.lru_cache(maxsize=4096)
def usage(code: types.CodeType) -> Usage:
    nodes = [node for definition in definitions(code) for node in ast.walk(definition)]
    if not nodes:
        return Usage(frozenset(code.co_names + code.co_freevars), frozenset(), frozenset())
    sets, grows, writing = set[str](), set[str](), set[ast.AST]()
    for node in nodes:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _GROW | _EMPTY:
            (grows if node.func.attr in _GROW else sets).add(name_of(node.func.value))
            writing.add(_holder(node.func.value))
        elif isinstance(node, ast.keyword) and node.arg == "out":  # NumPy writes there.
            sets.add(name_of(node.value))
            writing.add(_holder(node.value))
        elif isinstance(node, ast.Assign | ast.AugAssign | ast.AnnAssign):
            operands = [each for part in ast.walk(node) if isinstance(part, ast.BinOp) for each in ast.walk(part)]
            for target in ast.walk(node):
                if isinstance(getattr(target, "ctx", None), ast.Store):
                    own = [_holder(each) for each in operands if name_of(each) == name_of(target)]
                    (grows if own or isinstance(node, ast.AugAssign) else sets).add(name_of(target))
                    writing.update([_holder(target), *own])
    reads = {name_of(node) for node in nodes if isinstance(node, ast.Name | ast.Attribute) and node not in writing}
    local = code.co_varnames + code.co_cellvars
    keeps = {name_of(node) for node in writing if isinstance(node, ast.Attribute) or name_of(node) not in local}
    return Usage(frozenset(reads), frozenset(sets), frozenset(grows), frozenset(keeps))


def _union(codes: Iterable[types.CodeType]) -> Usage:
    found = [usage(code) for code in codes]
    return Usage(*(frozenset().union(*(each[i] for each in found)) for i in range(len(Usage._fields))))


def changed_later(codes: Iterable[types.CodeType]) -> frozenset[str]:
    """The names that are written after construction."""
    found = _union(code for code in codes if code.co_name != "__init__")
    return found.sets | found.grows


def write_only(codes: Iterable[types.CodeType]) -> frozenset[str]:
    """Counters and logs, which cannot affect what the code does."""
    codes = list(codes)
    return changed_later(codes) - _union(code for code in codes if code.co_name != "__init__").reads


def reached_from(entries: set[str], codes: Iterable[types.CodeType]) -> Usage:
    """Of the functions with these names, and of all that they name in turn."""
    codes = [code for code in codes if code.co_name != "__init__"]
    called, size = set(entries), 0
    while len(called) > size:
        size, found = len(called), _union(code for code in codes if code.co_name in called)
        called |= found.reads
    return found


def has_no_effects(entries: set[str], codes: set[types.CodeType]) -> bool:
    """Whether the functions with these names are formulas, which keep nothing and draw nothing."""
    found = reached_from(entries, codes)
    return all(map(definitions, codes)) and not found.keeps and found.reads.isdisjoint(_EFFECTS)


def set_by_reset(codes: Iterable[types.CodeType]) -> frozenset[str]:
    return reached_from({"reset"}, codes).sets


def never_reset(codes: Iterable[types.CodeType]) -> frozenset[str]:
    """The names that are built on and read, but that no reset sets afresh."""
    codes = [code for code in codes if code.co_name != "__init__"]
    everywhere = _union(codes)
    return (everywhere.grows & everywhere.reads) - set_by_reset(codes)
