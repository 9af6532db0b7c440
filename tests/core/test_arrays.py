import ast
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kd_incremental.core.arrays import read_arrays, write_arrays


def test_two_threads_never_parse_a_header_at_once(tmp_path, monkeypatch):
    parse, parsing, alone = ast.literal_eval, threading.Lock(), []

    def slowly(header):
        alone.append(free := parsing.acquire(blocking=False))
        time.sleep(0.01)
        if free:
            parsing.release()
        return parse(header)

    write_arrays(tmp_path / "a.npz", {"values": np.arange(3)})
    monkeypatch.setattr(ast, "literal_eval", slowly)
    with ThreadPoolExecutor(4) as pool:
        read = [*pool.map(lambda _: read_arrays(tmp_path / "a.npz", "")["values"].tolist(), range(8))]
    assert read == [[0, 1, 2]] * 8
    assert alone == [True] * 8
