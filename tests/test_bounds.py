import os
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent
STRAY_READ = """
import numpy as np, pytest
from pymc_scr.kernels.hazard.source import source_radius
from pymc_scr.kernels.tables import Settings
with pytest.raises(IndexError):
    source_radius(Settings(0, False, False, False, False, 10.0), np.ones((4, 8)), 1, 2)
"""


def run_checked(*arguments):
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env=environment, cwd=TESTS.parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


def test_no_kernel_reads_out_of_bounds():
    run_checked("-c", STRAY_READ)
    files = TESTS / "kernels", TESTS / "steps" / "test_latent_steps.py"
    run_checked("-m", "pytest", "-q", "-k", "not brute_force and not lane_functions", *files)
