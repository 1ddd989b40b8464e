"""Two workers against one, on the runs of ``make demo``: ``python benchmarks/workers.py``.

Each time is that of the whole command, from an empty folder.
"""

import subprocess
import sys
import tempfile
import time


def seconds(workers: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        line = f"-m oomi_gym compare NineRooms-v0 --workers {workers} --out".split()
        began = time.perf_counter()
        subprocess.run([sys.executable, *line, folder], check=True, capture_output=True)
        return time.perf_counter() - began


if __name__ == "__main__":
    one, two = seconds(1), seconds(2)
    print(f"one worker {one:.0f} s, two workers {two:.0f} s: {one / two:.2f} times as fast")
