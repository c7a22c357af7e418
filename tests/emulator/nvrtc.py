"""The real NVRTC, with the options that CuPy would give it. It needs no GPU."""

import re
from typing import NamedTuple

from gpucg.backends.cuda import ADDED_BY_CUPY, OPTIONS


class Usage(NamedTuple):
    registers: int
    stack: int
    spilled: int
    shared: int


class Compiled(NamedTuple):
    log: str
    ptx: str

    def usage(self, kernel="gpucg_advance"):
        text = self.log.partition(f"Function properties for {kernel}\n")[2].partition("Compiling entry")[0]
        patterns = (r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores")
        shared = re.search(r"(\d+) bytes smem", text)
        return Usage(*(int(re.search(pattern, text)[1]) for pattern in patterns), int(shared[1]) if shared else 0)

    def parameters(self, kernel):
        """The width of each parameter in bytes, and whether it is a float."""
        listing = re.search(rf"\.entry {kernel}\((.*?)\)", self.ptx, re.DOTALL)[1]
        found = re.findall(r"\.param (?:\.align \d+ )?\.([bufs])(\d+)[^,\[]*(?:\[(\d+)\])?", listing)
        return [(int(bits) // 8 * int(count or 1), kind == "f") for kind, bits, count in found]


def compile_for(source, architecture, assemble=True):
    """Without `assemble` it stops at PTX."""
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source, "gpucg.cu", (), ())
    target = f"-arch={'sm' if assemble else 'compute'}_{architecture}"
    options = (*OPTIONS, *ADDED_BY_CUPY, target, "--ptxas-options=-v")
    try:
        nvrtc.compileProgram(program, options)
        return Compiled(nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode())
    except nvrtc.NVRTCError:
        raise AssertionError(nvrtc.getProgramLog(program)[:3000]) from None
    finally:
        nvrtc.destroyProgram(program)
