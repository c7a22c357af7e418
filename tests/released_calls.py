"""The calls behind data/digest-v1.zip, which release 0.1.0 wrote. Neither may change.

To write such an archive, put that release on PYTHONPATH and run `python released_calls.py ARCHIVE`.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np

import gpucg

STARTS = np.arange(100).reshape(20, 5) * 37 % 101 / 32 - 1.5
CENTRES = np.arange(60).reshape(20, 3) * 29 % 61 / 16


def valley(x, depth=100.0):
    return np.sum(depth * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def wells(x, centre, offset=0.0):
    return offset + np.sum((x - centre) ** 4 + np.cos(x))


def bowl(x, centre):
    return np.sum((x - centre) ** 4), 4 * (x - centre) ** 3


@gpucg.rule
def own(p):
    return np.maximum(p.yg / p.gg0, 0)


def after_a_chunk(progress):
    return progress.finished > 8


def in_mid_chunk(progress):
    return progress.finished >= 6


def at_once(progress):
    return True


_CAMEL = {"fun": "six-hump-camel", "starts": 20, "sampler": "uniform", "chunk": 8}
_VALLEY = {"fun": valley, "starts": STARTS, "args": (100.0,), "checkpoint": 0, "threads": 1, "chunk": 20}
_WELLS = {"fun": wells, "starts": STARTS[:, :3], "data": (CENTRES,), "dtype": "float32", "norm": 2, "checkpoint": 0}

# The arguments of `multistart`, and when its process is killed.
SWEEPS = {
    "chunks": (_CAMEL | {"trace": "scalars", "trace_lanes": [1, 18]}, after_a_chunk),
    "chunks-valley": (_VALLEY | {"chunk": 8, "x_scale": 3}, after_a_chunk),
    "chunks-float32": (_WELLS | {"chunk": 8}, after_a_chunk),
    "chunks-opaque": ({"fun": bowl, "jac": True, "args": (2.0,), "starts": STARTS, "chunk": 8}, after_a_chunk),
    "chunks-own-rule": (_CAMEL | {"method": own, "backend": "numpy"}, after_a_chunk),
    "checkpoint-cpu": (_VALLEY | {"x_scale": 3, "trace": "x", "trace_every": 20}, in_mid_chunk),
    "checkpoint-numpy": (_WELLS | {"chunk": 20, "backend": "numpy"}, in_mid_chunk),
    "no-lane": (_VALLEY | {"starts": STARTS[:1], "backend": "numpy", "method": "hz"}, at_once),
    "finished": (_VALLEY, None),
    "finished-float32": (_WELLS, None),
}
STUDY = {"methods": ["auto", own], "problems": ["vardim"], "sizes": [2, 6, 40], "backend": "numpy", "starts": 2}
STUDIES = ("study", "study-finished")


def _die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def _write(name):
    if name in STUDIES:
        work = sys.modules["gpucg.studies.study"]._Work
        if name == "study":
            work._case = lambda self, case, solve=work._case: _die() if case.n == 40 else solve(self, case)
        gpucg.bench(**STUDY, out=f"{name}.h5")
        return
    arguments, fatal = SWEEPS[name]
    if fatal is in_mid_chunk:  # a step to each slice, as if steps were slow
        sys.modules["gpucg.solve"].SLICE_SECONDS = 0

    def callback(progress):
        time.sleep(0.1)  # so that every piece is written, and the next checkpoint is due
        if fatal(progress):
            _die()

    gpucg.multistart(**arguments, out=f"{name}.h5", callback=fatal and callback)


if __name__ == "__main__":
    if sys.argv[1].endswith(".zip"):
        with tempfile.TemporaryDirectory() as folder:
            for name in (*SWEEPS, *STUDIES):
                subprocess.run([sys.executable, os.path.abspath(__file__), name], cwd=folder, check=False)
            shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", folder)
    else:
        _write(sys.argv[1])
