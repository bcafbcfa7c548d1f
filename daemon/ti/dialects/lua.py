"""The calls that a Lua script makes to `ar1`, worked out from its text. Nothing is executed.

Constants are carried through variables, tables, arithmetic, loops and the script's own functions.
All else is `Unknown`, such as the chip's answers and the contents of files and libraries. Both
branches of an unknown condition are followed. Each path through the script is called a course.
"""

import itertools
import math
import operator
import re
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import tree_sitter_lua
from tree_sitter import Language, Node, Parser

from thetamle.daemon.parsing.budget import Budget
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.commands import UNKNOWN, Command

Scope = ChainMap[str, Any]
Choices = Mapping[str, Sequence[float]]

_MAX_BYTES, _MAX_DEPTH, _MAX_TEXT = 2**18, 120, 4096
_MAX_STEPS, _MAX_SECONDS, _PIECE_BYTES = 300_000, 5, 256
_TOO_MUCH = "the script has too many loops and branches to be worked out"
_MAX_ITERATIONS = 520  # enough to define every chirp; a longer loop is taken for a capture loop
_QUERY = re.compile(r"Get|Read|Is[A-Z]|Calling_")
_LITERALS = {"nil": None, "true": True, "false": False}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "^": math.pow,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "tonumber": float,
    **{f"math.{each.__name__}": each for each in (abs, min, max, math.pow, math.sqrt)},
    **{f"math.{each.__name__}": each for each in (math.floor, math.ceil)},
}


class Course(NamedTuple):
    calls: list[Command]
    constants: dict[str, str]  # the global numbers and strings, as the script leaves them


@dataclass(frozen=True)
class Unknown:
    name: str = ""  # set for a name from outside the script, such as "math.floor"


@dataclass(eq=False)
class _Table:
    items: dict[Any, Any] = field(default_factory=dict)
    is_known: bool = True

    def get(self, key: Any) -> Any:
        return self.items.get(key) if self.is_known and _is_known(key) else Unknown()

    def put(self, key: Any, value: Any) -> None:
        self.is_known &= _is_known(key)
        if self.is_known:
            self.items[key] = value

    def sequence(self) -> list[Any]:
        values = map(self.items.get, itertools.count(1))
        return list(itertools.takewhile(lambda each: each is not None, values))


@dataclass(eq=False)
class _Function:
    node: Node
    scope: Scope


class _Leave(Exception):
    """Leaves a loop, a function or the script."""

    def __init__(self, what: str, values: list[Any] | None = None) -> None:
        self.what, self.values = what, values or []


class Script:
    """A parsed script, and the one budget for all the work on it. Raises ConfigError."""

    def __init__(self, path: Path, text: str) -> None:
        # Studio's Lua 5.1 allows single backslashes in a Windows path, but this parser does not.
        text = re.sub(r"""\\[\\"']|\\(?!\n)""", "/", text)
        self._path, self._source = path, re.sub(r"[^\S\n]", " ", text).encode()
        if len(self._source) > _MAX_BYTES:
            raise ConfigError(f"{path} is over {_MAX_BYTES} bytes, which is too long for a script")
        self._lines: dict[int, int] = {}
        self._budget = Budget(_MAX_STEPS, _MAX_SECONDS)
        parser = Parser(Language(tree_sitter_lua.language()))
        self.root = node = parser.parse(self._piece_at).root_node
        if node.has_error:
            while inner := next((each for each in node.children if each.has_error), None):
                node = inner
            text = self._source[node.start_byte : node.end_byte].decode(errors="replace")
            raise self.error(node, f"this is not valid Lua: {text!r:.40}")
        self.spend(node)  # the parser may have stopped early

    def _piece_at(self, start: int, _: object) -> bytes:
        """After each error the parser reads the text again, so it pays for what it reads."""
        return self._source[start : start + _PIECE_BYTES] if self._budget.allows() else b""

    def courses(self, choices: Choices) -> Iterator[Course]:
        """Yield every course. `choices` has values to try for unset globals."""
        given: list[bool] = []
        while True:
            walk = _Walk(self, choices, given)
            yield walk.course()
            given = list(walk.guesses.values())
            while given and not given[-1]:
                given.pop()
            if not given:
                return
            given[-1] = False  # the last condition whose other branch is still to be followed

    def text(self, node: Node) -> str:
        self.spend(node, 1 / 4, node.end_byte - node.start_byte)
        return self._source[node.start_byte : node.end_byte].decode(errors="replace")

    def place(self, node: Node) -> str:
        if (start := node.start_byte) not in self._lines:
            self._lines[start] = self._source.count(b"\n", 0, start) + 1
        return f"{self._path}, line {self._lines[start]}"

    def error(self, node: Node, problem: str) -> ConfigError:
        return ConfigError(f"{self.place(node)}: {problem}")

    def spend(self, node: Node, steps: float = 1, size_bytes: int = 0) -> None:
        if not self._budget.allows(steps, size_bytes):
            raise self.error(node, _TOO_MUCH)


class _Walk:
    """Follows one course. Unknown conditions take the `given` answers in order, and then true."""

    def __init__(self, script: Script, choices: Choices, given: list[bool]) -> None:
        self.guesses: dict[Hashable, bool] = {}  # a condition that recurs gets the same answer
        self._script, self._choices, self._given = script, choices, given
        self._guessed, self._depth = 0, 0
        self._calls: list[Command] = []
        self._globals: dict[str, Any] = {}

    def course(self) -> Course:
        try:
            scope = self._block(self._script.root, ChainMap(self._globals))
        except _Leave:
            scope = ChainMap(self._globals)
        texts = {name: _text(value) for name, value in scope.items()}
        return Course(self._calls, {name: text for name, text in texts.items() if text})

    def _block(self, block: Node | None, scope: Scope) -> Scope:
        for statement in _parts(block):
            scope = self._nested(self._statement, statement, scope) or scope
        return scope

    def _nested(self, step: Callable[[Node, Scope], Any], node: Node, scope: Scope) -> Any:
        self._script.spend(node, 1 + len(scope.maps) // 16)
        if self._depth >= _MAX_DEPTH:
            raise self._script.error(node, f"the script is nested over {_MAX_DEPTH} deep")
        self._depth += 1
        try:
            return step(node, scope)
        finally:
            self._depth -= 1

    def _statement(self, node: Node, scope: Scope) -> Scope | None:
        """Evaluate a statement. If it declares a local, return the scope for what follows."""
        part, parts = node.child_by_field_name, _parts(node)
        match node.type:
            case "variable_declaration":
                assigns = parts[0].type == "assignment_statement"
                names, *values = _parts(parts[0]) if assigns else parts
                return scope.new_child(self._bound(names, self._list(_parts(*values), scope)))
            case "assignment_statement":
                targets, values = _parts(parts[0]), _parts(parts[1])
                for target, value in zip(targets, self._list(values, scope), strict=False):
                    self._assign(target, value, scope)
            case "function_declaration":
                if node.children[0].type == "local":
                    scope = scope.new_child({self._script.text(parts[0]): None})
                self._assign(parts[0], _Function(node, scope), scope)
                return scope
            case "function_call":
                self._call(node, scope)
            case "do_statement":
                self._block(part("body"), scope)
            case "if_statement":
                for branch in node, *node.children_by_field_name("alternative"):
                    part = branch.child_by_field_name
                    if (test := part("condition")) is None or self._holds(test, scope):
                        self._block(part("consequence") or part("body"), scope)
                        break
            case "for_statement" | "while_statement" | "repeat_statement":
                self._loop(node, scope)
            case "return_statement":
                raise _Leave("function", self._values(_parts(*parts), scope))
            case "break_statement":
                raise _Leave("loop")
            case "goto_statement":
                raise self._script.error(node, "goto is not followed")
        return None

    def _bound(self, names: Node, values: Iterator[Any]) -> dict[str, Any]:
        identifiers = (each for each in _parts(names) if each.type == "identifier")
        return dict(zip(map(self._script.text, identifiers), values, strict=False))

    def _assign(self, target: Node, value: Any, scope: Scope) -> None:
        if target.type == "identifier":
            name = self._script.text(target)
            next((each for each in scope.maps if name in each), self._globals)[name] = value
        elif target.type.endswith("index_expression"):
            table, key = self._indexed(target, scope)
            if isinstance(table, _Table):
                table.put(key, value)

    def _holds(self, condition: Node, scope: Scope) -> bool:
        value = self._value(condition, scope)
        return self._guess(condition.id) if isinstance(value, Unknown) else _is_true(value)

    def _guess(self, question: Hashable) -> bool:
        self._guessed, count = self._guessed + 1, len(self.guesses)
        return self.guesses.setdefault(question, count >= len(self._given) or self._given[count])

    def _loop(self, node: Node, scope: Scope) -> None:
        """A loop of unknown length is run twice, which shows whether its length matters."""
        body, test = node.child_by_field_name("body"), node.child_by_field_name("condition")
        rounds = self._rounds(_parts(node)[0], scope) if test is None else itertools.repeat({})
        try:
            for count, variables in enumerate(rounds):
                self._script.spend(node)
                if count == _MAX_ITERATIONS:
                    raise _Leave("script")
                at_start = self._guessed
                if test and node.type == "while_statement" and not self._holds(test, scope):
                    return
                before_body = self._guessed
                inner = self._block(body, scope.new_child(variables))
                after_body = self._guessed
                if test and node.type == "repeat_statement" and self._holds(test, inner):
                    return
                only_breaks = test is not None and test.type in _LITERALS
                in_body = 0 if only_breaks else after_body - before_body
                if count and self._guessed - at_start > in_body:
                    return
        except _Leave as leaving:
            if leaving.what != "loop":
                raise

    def _rounds(self, clause: Node, scope: Scope) -> Iterator[dict[str, Any]]:
        names, *rest = _parts(clause)
        if clause.type == "for_numeric_clause":
            name = self._script.text(names)
            start, stop, step, *_ = *(self._value(each, scope) for each in rest), 1.0
            if all(isinstance(each, float) for each in (start, stop, step)):
                numbers = itertools.count(start, step)
                inside = itertools.takewhile(lambda each: (stop - each) * step >= 0, numbers)
                return ({name: each} for each in inside)
            unknown = {name: Unknown()}
        else:
            if isinstance(entries := next(self._list(_parts(*rest), scope)), list):
                return (self._bound(names, iter(each)) for each in entries)
            unknown = self._bound(names, itertools.repeat(Unknown()))
        return itertools.repeat(unknown, 2 if self._guess(clause.id) else 0)

    def _list(self, nodes: list[Node], scope: Scope) -> Iterator[Any]:
        """Yield the nodes' values, and then pad without end, as a Lua assignment does."""
        is_open = nodes and nodes[-1].type in ("function_call", "vararg_expression")
        rest = itertools.repeat(Unknown() if is_open else None)
        return itertools.chain(self._values(nodes, scope), rest)

    def _values(self, nodes: list[Node], scope: Scope) -> list[Any]:
        """Evaluate a list of expressions. As in Lua, only the last may give several values."""
        values = [self._value(each, scope) for each in nodes[:-1]]
        for last in nodes[-1:]:
            if last.type == "function_call":
                values += self._nested(self._call, last, scope)
            elif last.type == "vararg_expression":
                values += scope.get("...", [Unknown()])
            else:
                values.append(self._value(last, scope))
            self._script.spend(last, len(values) // 8)
        return values

    def _value(self, node: Node, scope: Scope) -> Any:
        value = self._nested(self._expression, node, scope)
        if isinstance(text := value.name if isinstance(value, Unknown) else value, str):
            self._script.spend(node, 0, len(text))
        return value

    def _expression(self, node: Node, scope: Scope) -> Any:
        match node.type:
            case "number":
                return _number(self._script.text(node))
            case "string":
                return "".join(map(self._script.text, _parts(node)))[:_MAX_TEXT]
            case "identifier":
                return self._variable(self._script.text(node), scope)
            case "parenthesized_expression":
                return self._value(_parts(node)[0], scope)
            case "function_call" | "vararg_expression":
                return next(iter(self._values([node], scope)), None)
            case "function_definition":
                return _Function(node, scope)
            case "table_constructor":
                return self._table(node, scope)
            case "dot_index_expression" | "bracket_index_expression":
                return _member(*self._indexed(node, scope))
            case "unary_expression":
                return self._unary(node, self._value(_parts(node)[0], scope))
            case "binary_expression":
                return self._binary(node, scope)
        return _LITERALS.get(node.type, Unknown())

    def _variable(self, name: str, scope: Scope) -> Any:
        if name in self._choices and name not in scope:
            *others, last = self._choices[name]
            self._globals[name] = next((each for each in others if self._guess((name, each))), last)
        return scope.get(name, Unknown(name))

    def _indexed(self, node: Node, scope: Scope) -> tuple[Any, Any]:
        table, key = _parts(node)
        computed = node.type == "bracket_index_expression"
        owner = self._value(table, scope)
        return owner, self._value(key, scope) if computed else self._script.text(key)

    def _table(self, node: Node, scope: Scope) -> _Table:
        table, listed = _Table(), []
        for entry in _parts(node):
            *keys, value = _parts(entry)
            if not keys:
                listed.append(value)
            elif entry.children[0].type == "[":
                table.put(self._value(keys[0], scope), self._value(value, scope))
            else:
                table.put(self._script.text(keys[0]), self._value(value, scope))
        table.items |= dict(enumerate(self._values(listed, scope), 1))
        return table

    def _unary(self, node: Node, operand: Any) -> Any:
        match node.children[0].type, operand:
            case "not", _ if not isinstance(operand, Unknown):
                return not _is_true(operand)
            case "#", _Table(is_known=True):
                self._script.spend(node, len(operand.items) // 8)
                return float(len(operand.sequence()))
            case "-", _:
                return _computed("-", [0.0, operand])
        return Unknown()

    def _binary(self, node: Node, scope: Scope) -> Any:
        first, second = _parts(node)
        sign = next(each.type for each in node.children if not each.is_named)
        left = self._value(first, scope)
        if sign in ("and", "or") and not isinstance(left, Unknown):
            return self._value(second, scope) if _is_true(left) == (sign == "and") else left
        right = self._value(second, scope)
        if sign == "..":
            # Keep the end of a file's path even if its start is unknown: it may name the firmware.
            texts = [_text(each) or ("" if each == "" else UNKNOWN) for each in (left, right)]
            joined = "".join(texts)[-_MAX_TEXT:]
            return Unknown(UNKNOWN + joined.rpartition(UNKNOWN)[2]) if UNKNOWN in joined else joined
        if isinstance(left, Unknown) or isinstance(right, Unknown):
            return Unknown()
        if sign in ("==", "~="):
            return (type(left) is type(right) and left == right) == (sign == "==")
        return _computed(sign, [left, right])

    def _call(self, node: Node, scope: Scope) -> list[Any]:
        callee, arguments = _parts(node)
        if callee.type == "method_index_expression":
            owner, key = self._indexed(callee, scope)
            function = _member(owner, key)
            values = [owner] if isinstance(owner, _Table) else []
        else:
            function, values = self._value(callee, scope), []
        return self._apply(node, function, values + self._values(_parts(arguments), scope))

    def _apply(self, node: Node, function: Any, values: list[Any]) -> list[Any]:
        if isinstance(function, _Function):
            return self._enter(function, values)
        name = function.name if isinstance(function, Unknown) else ""
        if name.startswith("ar1."):
            name = name.removeprefix("ar1.")
            self._record(node, name, values)
            return [Unknown() if _QUERY.search(name) else 0.0]  # assume that the chip accepts it
        match name, values:
            case "pcall", [_Function() | Unknown() as inner, *rest] if inner != function:
                try:
                    return [True, *self._apply(node, inner, rest)]
                except _Leave as leaving:
                    if leaving.what != "error":
                        raise
                    return [False, Unknown()]
            case "error", _:
                raise _Leave("error")
            case "os.exit", _:
                raise _Leave("script")
            case "assert", _:
                return values
            case "tostring", [float() | str() as value]:
                return [_text(value)]
            case "type", [float() | str() as value]:
                return ["number" if isinstance(value, float) else "string"]
            case _, [_Table(is_known=True) as table, *rest]:
                self._script.spend(node, len(table.items) // 8)
                return _table_function(name, table, rest)
        return [_computed(name, values)]

    def _enter(self, function: _Function, values: list[Any]) -> list[Any]:
        part = function.node.child_by_field_name
        names = [self._script.text(each) for each in _parts(part("parameters"))]
        if (named := part("name")) and named.type == "method_index_expression":
            names.insert(0, "self")
        variables = dict(zip(names, [*values, *[None] * len(names)], strict=False))
        variables["..."] = values[len(names) - 1 :] if "..." in names else []
        try:
            self._block(part("body"), function.scope.new_child(variables))
        except _Leave as leaving:
            if leaving.what != "function":
                raise
            return leaving.values
        return []

    def _record(self, node: Node, name: str, values: list[Any]) -> None:
        sources = [UNKNOWN + self._script.text(each) for each in _parts(_parts(node)[1])]
        sources += sources[-1:] * len(values) or [UNKNOWN + "..."] * len(values)
        texts = []
        for value, source in zip(values, sources, strict=False):
            path_end = value.name if isinstance(value, Unknown) and UNKNOWN in value.name else ""
            texts.append(_text(value) or path_end or source)
        self._calls.append(Command(self._script.place(node), name, tuple(texts)))


def _parts(node: Node | None = None) -> list[Node]:
    return [each for each in node.named_children if each.type != "comment"] if node else []


def _is_known(key: Any) -> bool:
    return not isinstance(key, Unknown | list)  # a list models an iterator


def _is_true(value: Any) -> bool:
    return value is not None and value is not False


def _text(value: Any) -> str:
    return f"{value:.14g}" if isinstance(value, float) else value if isinstance(value, str) else ""


def _number(text: str) -> float | Unknown:
    try:
        return float.fromhex(text) if "x" in text.lower() else float(text)
    except (ValueError, OverflowError):
        return Unknown()


def _member(owner: Any, key: Any) -> Any:
    if isinstance(owner, _Table):
        return owner.get(key)
    is_outside = isinstance(owner, Unknown) and owner.name.isidentifier() and isinstance(key, str)
    return Unknown(f"{owner.name}.{key}" if is_outside else "")


def _computed(name: str, values: list[Any]) -> Any:
    numbers = [_number(each) if isinstance(each, str) else each for each in values]
    if name not in _ARITHMETIC or not all(isinstance(each, float) for each in numbers):
        return Unknown()
    try:
        result = _ARITHMETIC[name](*numbers)
    except (ArithmeticError, TypeError, ValueError):
        return Unknown()
    return result if isinstance(result, bool) else float(result)


def _table_function(name: str, table: _Table, rest: list[Any]) -> list[Any]:
    """Apply a library function to a table. An iterator is modelled as a list of (key, value)."""
    sequence = table.sequence()
    match name, rest:
        case "unpack" | "table.unpack", []:
            return sequence
        case "ipairs", []:
            return [[(float(n), each) for n, each in enumerate(sequence, 1)]]
        case "pairs", []:
            keys = (float(key) if type(key) is int else key for key in table.items)
            return [[(key, table.items[key]) for key in keys if table.items[key] is not None]]
        case "table.insert", [value]:
            table.put(len(sequence) + 1, value)
        case "table.insert" | "table.remove" | "table.sort" | "setmetatable" | "rawset", _:
            table.is_known = False
    return [Unknown()]
