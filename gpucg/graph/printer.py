"""A graph as text, one node to a line."""

from collections.abc import Sequence

from .nodes import Node, walk


def show(roots: Sequence[Node], indent: str = "") -> str:
    names: dict[Node, str] = {}
    lines: list[str] = []
    for node in walk(roots):
        if node.op == "const":
            names[node] = f"{node.attr:g}"
            continue
        names[node] = f"%{len(lines)}"
        words = [names[arg] for arg in node.args]
        if node.op == "scan":
            step = show(node.attr.carries + node.attr.ys, indent + "    ")
            lines.append(f"{names[node]} = scan({', '.join(words)}), {node.attr.length} steps of\n{step}")
        else:
            words += [repr(node.attr)] * (node.attr is not None and not isinstance(node.attr, Node))
            lines.append(f"{names[node]}: {node.dtype.value}{list(node.shape)} = {node.op}({', '.join(words)})")
    lines.append(f"return {', '.join(names[root] for root in roots)}")
    return "\n".join(indent + line for line in lines)
