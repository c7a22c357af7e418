"""The method that `auto` stands for. docs/performance.md has the measurements behind each bound."""


def choose_method(n: int, widest: int | None, backend: str) -> str:
    """`widest` is the longest array in the objective, or None if it is opaque."""
    if widest is None:
        return "bfgs" if n <= 32 else "lbfgs"
    if backend == "cuda" and n > 4 and widest < 8 * n:
        return "dk"
    if n <= 16:
        return "bfgs"
    return "lbfgs" if widest >= 16 * n else "dk"
