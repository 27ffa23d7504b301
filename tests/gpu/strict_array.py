"""A device array backed by NumPy. It never mixes with host arrays or converts silently, and it counts what crosses."""

import operator
from collections import Counter
from types import SimpleNamespace

import numpy as np

counts = Counter()
"""uploads, downloads and their bytes; waits of the host for the device; launches, array operations and their bytes."""
used = set()
"""(dotted name, number of positional arguments, keywords) of each call."""


def unwrap(value):
    if isinstance(value, DeviceArray):
        return value.host
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was passed to the device")
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item) for item in value) if type(value) in (list, tuple) else value
    return value


def wrap(value):
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def on_device(name, function, *arguments, **keywords):
    used.add((name, len(arguments), tuple(sorted(keywords))))
    counts["operations"] += 1
    with np.errstate(all="ignore"):
        return wrap(function(*unwrap(arguments), **{key: unwrap(value) for key, value in keywords.items()}))


def _index(index):
    parts = unwrap(index if isinstance(index, tuple) else (index,))
    arrays = [part for part in parts if isinstance(part, np.ndarray)]
    if any(isinstance(part, list) for part in parts):
        raise TypeError("a list as an index is uploaded on every use")
    if any(array.dtype == bool for array in arrays):
        counts["waits"] += 1
    return parts, arrays


class DeviceArray:
    __array_ufunc__ = None
    __cuda_array_interface__ = None
    device = SimpleNamespace(id=0)

    def __init__(self, host):
        self.host = host

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion of a device array to NumPy")

    def get(self):
        counts.update(downloads=1, waits=1, downloaded_bytes=self.host.nbytes)
        return self.host.copy()

    def _scalar(self):
        counts["waits"] += 1
        return self.host.item()

    def __float__(self):
        return float(self._scalar())

    def __int__(self):
        return int(self._scalar())

    def __bool__(self):
        return bool(self._scalar())

    def __len__(self):
        return len(self.host)

    def __iter__(self):
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index):
        parts = _index(index)[0]
        # As in CuPy, even a single element is a view.
        return wrap(self.host[parts if any(part is ... for part in parts) else (*parts, ...)])

    def __setitem__(self, index, value):
        parts, arrays = _index(index)
        if len(arrays) == 1 and arrays[0].dtype != bool and len(np.unique(arrays[0])) < arrays[0].size:
            raise IndexError("assignment through repeated indices is undefined on a GPU")
        self.host[parts] = unwrap(value)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self.host, name)
        if not callable(value):
            used.add((f"cupy.ndarray.{name}", None, ()))
            return wrap(value)
        return lambda *args, **keywords: on_device(
            f"cupy.ndarray.{name}", getattr(np.ndarray, name), self, *args, **keywords
        )


def _operator(function, swapped=False):
    def method(*operands):
        counts["operations"] += 1
        if any(isinstance(operand, list | tuple) for operand in operands):
            raise TypeError("a sequence was mixed with a device array")
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(operands[::-1] if swapped else operands)))

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor", "rshift"):
    setattr(DeviceArray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(DeviceArray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), swapped=True))
    setattr(DeviceArray, f"__i{_name}__", _operator(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(DeviceArray, f"__{_name}__", _operator(getattr(operator, _name)))
