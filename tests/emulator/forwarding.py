"""Puts Python functions in the place of the CUDA functions that CuPy calls.

CuPy's compiled modules find those functions in tables of C pointers, once, as they are imported. The pointers are
replaced here with ones to small C functions that forward to Python.
"""

import ctypes
from collections.abc import Callable
from types import ModuleType
from typing import Any

from . import build

# By a function's name: its signature, as "result:arguments" in the letters of Py_BuildValue, and its replacement.
Table = dict[str, tuple[str, Callable[..., Any]]]

C_TYPES = {"i": "int", "I": "unsigned", "n": "long", "O": "void*"}
FORWARDING = """
void* PyObject_CallFunction(void*, const char*, ...);
long PyLong_AsLong(void*);
void Py_DecRef(void*), PyGILState_Release(int);
int PyGILState_Ensure(void), Py_IsInitialized(void);
void* Py_BuildValue(const char*, ...);
static long as_number(void* object, long failure) {
  long number = object ? PyLong_AsLong(object) : failure;
  Py_DecRef(object);
  return number;
}
"""


def _forwarder(name: str, signature: str) -> str:
    """C that calls a Python function. Unlike a ctypes callback, it lets exceptions through to CuPy's caller."""
    result, letters = signature.split(":")
    parameters = ", ".join(f"{C_TYPES[letter]} a{k}" for k, letter in enumerate(letters))
    arguments = "".join(f", a{k}" for k in range(len(letters)))
    call = f'PyObject_CallFunction(target_{name}, "({letters})"{arguments})'
    unless_ending = f'Py_IsInitialized() ? {call} : Py_BuildValue("")'  # CuPy frees things while Python shuts down
    value = {"O": unless_ending, "i": f"as_number({call}, -1)", "n": f"as_number({call}, 0)"}[result]
    return f"""
    void* target_{name};
    {C_TYPES[result]} forward_{name}({parameters}) {{
      int lock = PyGILState_Ensure();
      {C_TYPES[result]} result = {value};
      PyGILState_Release(lock);
      return result;
    }}"""


def redirect(module: ModuleType, table: Table) -> None:
    """Replaces those of the table's functions that this version of CuPy has."""
    source = FORWARDING + "".join(_forwarder(name, signature) for name, (signature, _) in table.items())
    forwarders = ctypes.CDLL(build.library(source, lambda: source, "-O1"))
    for name, (_, function) in table.items():
        if name in module.__pyx_capi__:
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(function))  # it must outlive CuPy's finalisers
            ctypes.c_void_p.in_dll(forwarders, f"target_{name}").value = id(function)
            capsule = ctypes.py_object(module.__pyx_capi__[name])
            ctypes.pythonapi.PyCapsule_SetPointer(capsule, getattr(forwarders, f"forward_{name}"))
            setattr(module, name, function)
