import os
import subprocess
import sys
from pathlib import Path


def test_no_kernel_reads_out_of_bounds():
    # The visits are tiny, so optimising their code would take far longer than running it.
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    command = [sys.executable, "-c", "from tests.visit_kernels import *; check_bounds()"]
    done = subprocess.run(
        command, env=environment, cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
