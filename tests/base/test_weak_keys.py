"""The cache keeps nothing for a function that has died."""

import weakref

import numpy as np

from gpucg.base.caches import Cache


def test_the_entry_of_a_dead_function_is_dropped():
    cache, functions = Cache(), [lambda: 0, lambda: 1]
    for k in range(2):
        cache.put(weakref.ref(functions[k]), np.zeros(1000))
    both, array = cache.bytes, weakref.ref(cache.get(weakref.ref(functions[1])))
    functions.pop()
    cache.begin_call()
    assert array() is None and cache.bytes == both / 2 and cache.get(weakref.ref(functions[0])) is not None
