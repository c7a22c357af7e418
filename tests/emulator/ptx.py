"""Parses a PTX module as far as its declarations: its variables, its functions, and what each kernel needs."""

import math
import re
from typing import NamedTuple

IGNORED = re.compile(r"//[^\n]*|^\s*\.(?:version|target|address_size|file|loc)\b[^\n]*", re.M)
LINKAGE = r"(?:\.(?:extern|visible|weak)\s+)*"
FUNCTION = re.compile(rf"\s*{LINKAGE}\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*\(([^)]*)\)([^{{;]*)([{{;])")
VARIABLE = re.compile(
    rf"{LINKAGE}\.(?P<space>shared|global|const|local|param)\s+(?:\.align\s+(?P<align>\d+)\s+)?\.(?P<type>\w+)\s+"
    r"(?:\.ptr\s+(?:\.\w+\s+)?\.align\s+\d+\s+)?(?P<name>[\w$%]+)\s*(?:\[(?P<count>\d*)\])?\s*(?:=\s*(?P<value>.*))?$",
    re.S,
)
BRACE = re.compile(r"[{}]")
MOST_THREADS = 1024  # in a block


def width(kind: str) -> int:
    """The bits of a type such as `f32`."""
    return 1 if kind == "pred" else int(kind[1:])


def split(text: str) -> list[str]:
    """The parts of a list, split at the commas that are outside braces and parentheses."""
    return [part.strip() for part in re.findall(r"(?:\{[^}]*\}|\([^)]*\)|[^,])+", text) if part.strip()]


class Variable(NamedTuple):
    name: str
    space: str
    type: str
    length: int  # 0 for dynamic shared memory
    alignment: int
    value: str | None

    @property
    def size(self) -> int:
        return width(self.type) // 8 * self.length


def variable(declaration: str) -> Variable:
    if not (found := VARIABLE.match(declaration)):
        raise NotImplementedError(f"the emulator does not know the PTX declaration {declaration[:100]!r}")
    length = 1 if found["count"] is None else int(found["count"] or 0)
    return Variable(found["name"], found["space"], found["type"], length, int(found["align"] or 8), found["value"])


class Function(NamedTuple):
    name: str
    is_kernel: bool
    parameters: list[Variable]  # any result comes first
    directives: str
    body: str

    def variables(self, space: str) -> list[Variable]:
        """Those that its body declares in a state space."""
        return [variable(text) for text in re.findall(rf"\s(\.{space}\s[^;]*);", self.body)]


class Kernel(NamedTuple):
    name: str
    parameters: list[Variable]
    functions: list[Function]  # its own, and all that it may call
    shared: list[Variable]  # static ones
    most_threads: int

    @property
    def shared_bytes(self) -> int:
        return sum(variable.size for variable in self.shared)

    @property
    def local_bytes(self) -> int:
        """Of a thread's arrays. Spilled registers would come on top, but PTX does not show them."""
        return sum(variable.size for function in self.functions for variable in function.variables("local"))


class Module:
    """A module's `variables`, and its `functions` and `kernels` by name."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.variables: list[Variable] = []
        self.functions: dict[str, Function] = {}
        text, at = IGNORED.sub("", text).rstrip(), 0
        while at < len(text):
            if not (head := FUNCTION.match(text, at)):
                end = text.index(";", at)
                if not (declaration := text[at:end].strip()).startswith(".pragma"):
                    self.variables.append(variable(declaration))
            elif head[6] == ";":  # a prototype
                end = head.end() - 1
            else:
                kind, results, name, parameters, directives, _ = head.groups()
                end = _closing_brace(text, head.end())
                declared = [variable(parameter) for parameter in split(results or "") + split(parameters)]
                self.functions[name] = Function(name, kind == "entry", declared, directives, text[head.end() : end])
            at = end + 1
        self.kernels = {name: self._kernel(entry) for name, entry in self.functions.items() if entry.is_kernel}

    def _kernel(self, entry: Function) -> Kernel:
        reached = [entry]
        for caller in reached:
            callees = (function for function in self.functions.values() if not function.is_kernel)
            reached += [callee for callee in callees if callee not in reached and callee.name in caller.body]
        shared = [v for v in self.variables if v.space == "shared" and any(v.name in f.body for f in reached)]
        shared += (v for function in reached for v in function.variables("shared"))
        bound = re.search(r"maxntid([\d\s,]+)", entry.directives)
        most_threads = math.prod(map(int, split(bound[1]))) if bound else MOST_THREADS
        return Kernel(entry.name, entry.parameters, reached, [v for v in shared if v.length], most_threads)


def _closing_brace(text: str, start: int) -> int:
    depth = 1
    for brace in BRACE.finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.start()
    raise ValueError("the PTX has an unclosed brace")
