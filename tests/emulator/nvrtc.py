"""Compiles a kernel for any real card, with the options that CuPy would give NVRTC. It needs no GPU."""

import re
from typing import NamedTuple

from gpucg.backends.cuda import ADDED_BY_CUPY, OPTIONS

from .ptx import Module


class Usage(NamedTuple):
    """What a kernel's machine code needs: a thread's registers, and bytes of memory."""

    registers: int
    stack: int
    spilled: int
    shared: int


class Compiled(NamedTuple):
    log: str
    ptx: str

    def usage(self, kernel: str = "gpucg_advance") -> Usage:
        """As the assembler's log gives it."""
        text = self.log.partition(f"Function properties for {kernel}\n")[2].partition("Compiling entry")[0]
        patterns = (r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores")
        registers, stack, spilled = (int(re.findall(pattern, text)[0]) for pattern in patterns)
        shared = re.search(r"(\d+) bytes smem", text)
        return Usage(registers, stack, spilled, int(shared[1]) if shared else 0)

    def parameter_bytes(self, kernel: str) -> list[int]:
        return [parameter.size for parameter in Module(self.ptx).kernels[kernel].parameters]


def compile_for(source: str, architecture: int, assemble: bool = True) -> Compiled:
    """Compiles for a compute capability, such as 80. Without `assemble` it stops at PTX, and there is no `usage`."""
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
