import subprocess
import sys

GIVE_UP = """
import time
from himce_bids.runtime.parallel import workers

try:
    with workers(2) as mapper:
        for _ in mapper(time.sleep, [0] + [600] * 9):
            raise OSError
except OSError:
    print("stopped")
"""


def test_a_failure_in_the_parent_stops_busy_workers_without_a_word():
    done = subprocess.run([sys.executable, "-c", GIVE_UP], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (0, "stopped\n", "")
