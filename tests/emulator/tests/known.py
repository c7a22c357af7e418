"""Launches the kernels of known.cu."""

import functools
from pathlib import Path

import numpy as np

from gpucg.base.arrays import cupy

BLOCKS, BLOCK = 3, 128
THREADS = BLOCKS * BLOCK
WARPS = THREADS // 32
DATA = np.random.default_rng(0).random(8 * THREADS, np.float32)


@functools.cache
def module():
    return cupy().RawModule(code=Path(__file__).with_suffix(".cu").read_text())


def launch(name, out, given, n=0, **options):
    module().get_function(name)((BLOCKS,), (BLOCK,), (out, given, np.int32(n)), **options)


def run(name, n=0, **options):
    """What each thread of a kernel writes, given DATA."""
    out = cupy().zeros(DATA.size, np.float32)
    launch(name, out, cupy().asarray(DATA), n, **options)
    return out.get()[:THREADS]
