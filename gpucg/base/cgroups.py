"""The limits that Linux's control groups put on this process, as under Slurm, systemd or in a container.

A group's limit binds all the groups beneath it, so the tightest on the way to the root counts. The files are those of
the kernel's Documentation/admin-guide/cgroup-v2.rst and cgroup-v1/.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")
# In version 2 and in version 1: the files of the limit and the usage, and the prefix of a subtree's keys in memory.stat
_MEMORY_FILES = (("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"))


def cpu_quota(root: Path = ROOT) -> float:
    """The CPU seconds allowed in each second. Infinite if there is no quota."""
    least = math.inf
    for group in _groups("cpu", root):
        words = _read(group / "cpu.max").split() or [_read(group / f"cpu.cfs_{own}_us") for own in ("quota", "period")]
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            least = min(least, int(words[0]) / int(words[1]))
    return least


def free_memory(root: Path = ROOT) -> float:
    """The bytes left beneath the limits, with cached files counted as free. Infinite if there is no limit."""
    least = math.inf
    for group in _groups("memory", root):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            if (limit := _read(group / limit_file)).isdecimal():
                cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)$", _read(group / "memory.stat"), re.MULTILINE)
                used = int(_read(group / usage_file) or 0) - sum(map(int, cached))
                least = min(least, max(int(limit) - max(used, 0), 0))
    return least


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's group and of its ancestors, as far as they are mounted."""
    memberships = re.findall(r"^\d+:([^:\n]*):(.*)$", _read(root / "proc/self/cgroup"), re.MULTILINE)
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", _read(root / "proc/self/mountinfo"), re.MULTILINE
    )
    for top, mount_point, kind, options in mounts:
        if kind == "cgroup" and controller not in options.split(","):
            continue
        key = controller if kind == "cgroup" else ""
        for group in (PurePosixPath(path) for names, path in memberships if key in names.split(",")):
            inside = group.is_relative_to(top) and ".." not in group.parts
            own = group.relative_to(top) if inside else PurePosixPath()
            yield from (root / mount_point.lstrip("/") / level for level in (own, *own.parents))


def _read(path: Path) -> str:
    """A file's text, or none if it cannot be read."""
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").strip()
    except OSError:
        return ""
