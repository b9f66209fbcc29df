"""A script's function gives the same in a `black_box` as under its pool's own `map`."""

import pytest
from montecarlo import python

SCRIPT = """
import ctypes, ctypes.util, multiprocessing, warnings
from concurrent.futures import ProcessPoolExecutor
import numpy as np

OFFSET, LIBRARY = 0.0, ctypes.CDLL(ctypes.util.find_library("m"))
LIBRARY.cbrt.argtypes, LIBRARY.cbrt.restype = [ctypes.c_double], ctypes.c_double

class Stiff(Exception):
    pass

class Unpicklable(Exception):
    def __init__(self, code, *, detail):
        super().__init__(code)

def set_offset(value):
    global OFFSET
    OFFSET = value

def root(x):
    return LIBRARY.cbrt(x) + OFFSET

def shifted(x):
    return x + OFFSET

def of_the_guarded(x):
    return x + GUARDED

def failing(x):
    raise Stiff("no") if x > 0 else Unpicklable(3, detail="x")

if __name__ == "__main__":
    from numpyro_sfs import black_box

    def called(function, pool, x=8.0):
        _, result = next(black_box(function, workers=pool).shared.map([((), (np.array([x]),))]))
        return result[0]

    GUARDED, OFFSET, spawn = 100.0, 1.0, multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, set_offset, (10.0,)) as pool:
        warnings.simplefilter("error", UserWarning)
        assert called(root, pool) == next(pool.map(root, [8.0])) == 12
        assert called(lambda x: 2 * root(x), pool) == 24
        assert called(of_the_guarded, pool) == 108
        for x, kind in (1.0, Stiff), (-1.0, Unpicklable):
            try:
                called(failing, pool, x)
            except kind as error:
                print(kind.__name__, error.__notes__[0])
    with ProcessPoolExecutor(1, spawn) as pool, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert called(lambda x: shifted(x), pool) == 9 and not caught
        assert called(shifted, pool) == next(pool.map(shifted, [8.0])) == 8
        print(caught[0].message)
"""


@pytest.mark.long
def test_initializers_c_libraries_globals_and_exceptions(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    stiff, unpicklable, warning = python(tmp_path / "script.py").splitlines()
    assert stiff == "Stiff The function was called with: 1.0"
    assert unpicklable == "Unpicklable The function was called with: -1.0"
    assert "['OFFSET'] have other values in the workers" in warning
