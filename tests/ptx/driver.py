"""The CUDA runtime and driver, as far as CuPy calls them.

CuPy's compiled modules call these functions through tables of pointers, which they read when they are
imported. So the tables are changed first. All work is done at once, in the order of the calls.
"""

import ctypes
import itertools
import math
import os
import traceback
from ctypes import c_int, c_size_t, c_ssize_t, c_uint, py_object

from . import modules
from .machine import DEVICES, MEMORY_BYTES, machine

HANDLE = c_ssize_t
VERSION = 12090
COMPUTE_CAPABILITY = (7, 5)  # a T4's
_HOST_MEMORY, _DEVICE_MEMORY = 0, 2

# By their numbers in CUDA's cudaDeviceAttr.
ATTRIBUTES = {1: 1024, 10: 32, 16: 40, 75: COMPUTE_CAPABILITY[0], 76: COMPUTE_CAPABILITY[1]}

_numbers = itertools.count(100)
_objects = {}  # by handle: modules, kernels, graphs and pinned memory
_captures = {}  # by stream: the launches so far
_callbacks = []  # must outlive CuPy
_functions = {}


def _handle_of(thing):
    handle = next(_numbers)
    _objects[handle] = thing
    return handle


def serves(names, result=py_object, *parameters):
    """Marks a function as CuPy's of those names. Further arguments of theirs are ignored."""

    def register(function):
        _functions.update(dict.fromkeys(names.split(), (function, result, parameters)))
        return function

    return register


# Devices.

serves("getDevice", c_int)(lambda: machine.device)
serves("getDeviceCount", c_int)(lambda: DEVICES)
serves("driverGetVersion runtimeGetVersion", c_int)(lambda: VERSION)
serves("_getCUDAMajorVersion", c_int)(lambda: VERSION // 1000)
serves("deviceGetAttribute", c_int, c_int, c_int)(lambda name, _: ATTRIBUTES.get(name, 0))
serves("deviceCanAccessPeer", c_int, c_int, c_int)(lambda *_: 0)
serves("memGetInfo")(lambda: (machine.free_bytes, MEMORY_BYTES))


@serves("setDevice", py_object, c_int)
def set_device(index):
    machine.device = index


@serves("getDeviceProperties", py_object, c_int)
def properties(_):
    major, minor = COMPUTE_CAPABILITY
    name = b"PTX on the host"
    return {
        "name": name,
        "major": major,
        "minor": minor,
        "warpSize": 32,
        "totalGlobalMem": MEMORY_BYTES,
    }


@serves("deviceSynchronize streamSynchronize eventSynchronize")
def wait(*_):
    machine.record("wait")


# Memory.

serves("malloc", HANDLE, c_size_t)(machine.allocate)


@serves("hostAlloc", HANDLE, c_size_t)
def allocate_pinned(size, *_):
    buffer = ctypes.create_string_buffer(size + 64)
    _handle_of(buffer)
    return (ctypes.addressof(buffer) + 63) // 64 * 64


@serves("memcpyAsync", py_object, HANDLE, HANDLE, c_size_t)
def copy(target, source, size, *_):
    on_devices = (machine.owner_of(source) is not None, machine.owner_of(target) is not None)
    machine.record(
        {(False, True): "upload", (True, False): "download"}.get(on_devices, "copy"), size=size
    )
    ctypes.memmove(target, source, size)


@serves("memcpy", py_object, HANDLE, HANDLE, c_size_t)
def copy_and_wait(target, source, size, *_):
    copy(target, source, size)
    wait()


@serves("memset memsetAsync", py_object, HANDLE, c_int, c_size_t)
def fill(target, value, size, *_):
    machine.record("fill", size=size)
    ctypes.memset(target, value, size)


@serves("pointerGetMemoryType", c_int, HANDLE)
def memory_type(address):
    return _HOST_MEMORY if machine.owner_of(address) is None else _DEVICE_MEMORY


@serves("pointerGetAttributes", py_object, HANDLE)
def attributes(address):
    from cupy_backends.cuda.api.runtime import PointerAttributes

    return PointerAttributes(machine.owner_of(address) or 0, address, 0, memory_type(address))


# Kernels, streams and graphs.

serves("eventQuery streamQuery")(lambda *_: 0)
serves("eventCreate eventCreateWithFlags", HANDLE)(lambda *_: next(_numbers))
serves("streamCreate streamCreateWithFlags streamCreateWithPriority", HANDLE)(
    lambda *_: next(_numbers)
)
serves("streamIsCapturing", c_int, HANDLE)(lambda stream: stream in _captures)
serves("graphInstantiate", HANDLE, HANDLE)(lambda graph: graph)
serves("moduleLoadData", HANDLE, py_object)(lambda image: _handle_of(modules.load(image)))


@serves("moduleGetFunction", HANDLE, HANDLE, py_object)
def get_function(module, name):
    machine.record("load", name)
    return _handle_of((_objects[module][name], machine.device))


@serves("launchKernel", py_object, HANDLE, *[c_uint] * 7, HANDLE, HANDLE)
def launch(function, *rest):
    *shapes, _, stream, pointers = rest
    kernel, device = _objects[function]
    grid, block = shapes[:3], shapes[3:]
    if not (all(shapes) and math.prod(block) <= 1024 and max(grid[1:]) < 1 << 16):
        return machine.fault(f"{kernel.name}: an invalid launch of {grid} by {block}")
    if device != machine.device:
        return machine.fault(f"{kernel.name}: loaded for another device")
    addresses = ctypes.cast(pointers, ctypes.POINTER(ctypes.c_void_p))
    arguments = [
        ctypes.string_at(addresses[k], size) for k, size in enumerate(kernel.parameter_bytes)
    ]
    if stream not in _captures:
        return machine.run("launch", kernel, grid, block, stream, arguments)
    machine.record("capture", kernel.name, stream=stream)
    return _captures[stream].append((kernel, grid, block, arguments))


@serves("streamBeginCapture", py_object, HANDLE)
def begin_capture(stream, *_):
    _captures[stream] = []


@serves("streamEndCapture", HANDLE, HANDLE)
def end_capture(stream):
    return _handle_of(_captures.pop(stream))


@serves("graphLaunch", py_object, HANDLE, HANDLE)
def replay(graph, stream):
    machine.record("graph", stream=stream)
    for kernel, grid, block, arguments in _objects[graph]:
        machine.run("replay", kernel, grid, block, stream, arguments)


# These are called from destructors, also while Python shuts down, when no callback may run.
DO_NOTHING = [
    "_ensure_context",
    "free",
    "freeHost",
    "streamDestroy",
    "streamWaitEvent",
    "eventDestroy",
    "eventRecord",
    "graphDestroy",
    "graphExecDestroy",
    "graphUpload",
    "moduleUnload",
]


def _as_callback(function, result, parameters):
    def guarded(*arguments):
        try:
            return function(*arguments)
        except BaseException:  # C would go on with a wrong result
            traceback.print_exc(file=open(os.dup(2), "w"))  # noqa: SIM115
            os._exit(70)

    _callbacks.append(ctypes.PYFUNCTYPE(result, *parameters)(guarded))
    return _callbacks[-1]


def install():
    from cupy_backends.cuda.api import driver, runtime

    set_pointer = ctypes.PYFUNCTYPE(c_int, py_object, ctypes.c_void_p)(
        ("PyCapsule_SetPointer", ctypes.pythonapi)
    )
    replacements = {name: (f, _as_callback(f, *types)) for name, (f, *types) in _functions.items()}
    replacements |= dict.fromkeys(DO_NOTHING, (lambda *_: None, machine.runtime.return_none))
    for module, name in itertools.product((runtime, driver), replacements):
        in_python, in_c = replacements[name]
        if name in module.__pyx_capi__:
            set_pointer(module.__pyx_capi__[name], ctypes.cast(in_c, ctypes.c_void_p))
        if name in module.__pyx_capi__ or hasattr(module, name):
            setattr(module, name, in_python)
