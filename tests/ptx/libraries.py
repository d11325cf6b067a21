"""NumPy and SciPy for the libraries that CuPy has only as machine code: cuFFT, Thrust and CUB."""

import math
import sys
import types

import numpy as np
import scipy.fft

from .machine import machine

# cuFFT's numbers for its transforms.
TRANSFORMS = {"C2C": 0x29, "R2C": 0x2A, "C2R": 0x2C, "Z2Z": 0x69, "D2Z": 0x6A, "Z2D": 0x6C}
FROM_REAL = (TRANSFORMS["R2C"], TRANSFORMS["D2Z"])
TO_REAL = (TRANSFORMS["C2R"], TRANSFORMS["Z2D"])
FORWARD = -1


def on_host(array):
    """The same memory."""
    return machine.array_at(array.data.ptr, array.shape, array.dtype, array.strides)


def _output_shape_and_dtype(a, fft_type, last_axis, real_length):
    shape, dtype = list(a.shape), np.result_type(a.dtype, np.complex64)
    if fft_type in FROM_REAL:
        shape[last_axis] = shape[last_axis] // 2 + 1
    elif fft_type in TO_REAL:
        shape[last_axis], dtype = real_length, np.finfo(dtype).dtype
    return tuple(shape), dtype


class PlanNd:
    """As ``cufftPlanMany``. Each side is (shape in memory, stride, distance between transforms)."""

    gpus = None

    def __init__(self, shape, *rest):
        self.shape = tuple(shape)
        self._source, self._target = rest[:3], rest[3:6]
        self.fft_type, self._batch, *of_cupy_13 = rest[6:]
        self._last_axis, self._real_length = of_cupy_13[1:] or (-1, self.shape[-1])
        self.work_area = sys.modules["cupy"].cuda.alloc(4 * self._batch * math.prod(self.shape))

    @classmethod
    def _create(cls, *arguments, **keywords):
        return cls(*arguments, **keywords)

    def get_output_array(self, a, order="C"):
        form = _output_shape_and_dtype(a, self.fft_type, self._last_axis, self._real_length)
        return sys.modules["cupy"].empty(*form, order=order)

    def _laid_out(self, array, shape, stride, distance):
        steps = [distance, *(stride * math.prod(shape[k + 1 :]) for k in range(len(shape)))]
        strides = [step * array.itemsize for step in steps]
        return machine.array_at(array.data.ptr, (self._batch, *shape), array.dtype, strides)

    def fft(self, a, out, direction):
        machine.record("library", "cufft", a.nbytes)
        if a.data.ptr % max(a.itemsize, out.itemsize):
            raise RuntimeError("CUFFT_INVALID_VALUE")
        x, result = self._laid_out(a, *self._source), self._laid_out(out, *self._target)
        axes = range(1, x.ndim)
        if self.fft_type in FROM_REAL:
            result[...] = scipy.fft.rfftn(x, axes=axes)
        elif self.fft_type in TO_REAL:
            result[...] = scipy.fft.irfftn(x, self.shape, axes, norm="forward")
            x[...] = np.nan  # cuFFT uses it as scratch
        elif direction == FORWARD:
            result[...] = scipy.fft.fftn(x, axes=axes)
        else:
            result[...] = scipy.fft.ifftn(x, axes=axes, norm="forward")


class Plan1d(PlanNd):
    def __init__(self, length, fft_type, batch, **_):
        inputs = length // 2 + 1 if fft_type in TO_REAL else length
        outputs = length // 2 + 1 if fft_type in FROM_REAL else length
        super().__init__([length], [inputs], 1, inputs, [outputs], 1, outputs, fft_type, batch)


def _cufft():
    module = types.ModuleType("cupy.cuda.cufft")
    vars(module).update({f"CUFFT_{name}": number for name, number in TRANSFORMS.items()})
    vars(module).update(CUFFT_FORWARD=FORWARD, CUFFT_INVERSE=-FORWARD, Plan1d=Plan1d, PlanNd=PlanNd)
    vars(module).update(get_current_plan=lambda: None, getVersion=lambda: 11400)
    module._get_output_shape_and_dtype = _output_shape_and_dtype
    return module


def _sorting(shape, dtype, address):
    array = machine.array_at(address, tuple(shape), dtype)
    machine.record("library", "sort", array.nbytes)
    machine.record("wait")  # Thrust does
    return array


def sort(dtype, address, keys, shape, *_):
    _sorting(shape, dtype, address).sort()


def argsort(dtype, result, address, keys, shape, *_):
    order = _sorting(shape, dtype, address).argsort(kind="stable")
    machine.array_at(result, tuple(shape), np.int64)[...] = order


def _reduced(x, operation, axes, keepdims):
    from cupy.cuda import cub

    names = ("sum", "prod", "min", "max", "argmin", "argmax")
    (name,) = (name for name in names if getattr(cub, f"CUPY_CUB_{name.upper()}") == operation)
    with np.errstate(all="ignore"):
        found = np.asarray(getattr(on_host(x), name)(axis=axes, keepdims=bool(keepdims)))
    machine.record("library", name if axes is None else f"segmented {name}", x.nbytes)
    result = sys.modules["cupy"].empty(found.shape, found.dtype)
    on_host(result)[...] = found
    return result


def device_reduce(x, operation, out_axes, out, keepdims, *_):
    return _reduced(x, operation, None, keepdims)


def device_segmented_reduce(x, operation, axes, out_axes, out, keepdims, *_):
    return _reduced(x, operation, axes if out_axes else None, keepdims)


def device_scan(x, _):
    machine.record("library", "scan", x.nbytes)
    on_host(x)[...] = on_host(x).cumsum().reshape(x.shape)
    return x


def device_histogram(x, counts, _):
    machine.record("library", "histogram", x.nbytes)
    on_host(counts)[...] = np.bincount(on_host(x), minlength=counts.size)
    return counts


def install():
    sys.modules["cupy.cuda.cufft"] = _cufft()
    import cupy
    from cupy.cuda import cub, thrust

    cupy.cuda.cufft = sys.modules["cupy.cuda.cufft"]
    thrust.sort, thrust.argsort = sort, argsort
    for function in (device_reduce, device_segmented_reduce, device_scan, device_histogram):
        setattr(cub, function.__name__, function)
    # CuPy would compile some reductions from CUB's headers, at seconds each. Its own serve as well.
    cupy._core._accelerator.set_reduction_accelerators([])
