"""Running a few lines of Python in processes of their own."""

import subprocess
import sys

from support import ENVIRONMENT, TIMEOUT, launcher


def python(script, ranks=None, env=ENVIRONMENT, cwd=None):
    return subprocess.run(
        [*launcher(ranks), sys.executable, "-c", script],
        cwd=cwd,
        env=env,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )
