"""`doomed_job.py MOMENT SEED ARGUMENTS` is `nova-mpi ARGUMENTS`, until SIGKILL hits rank 0.

The moment is a random one inside a `snapshot`, a `checkpoint` or a `step`.
"""

import os
import random
import signal
import sys
from threading import Timer

from nova_mpi.cli.app import main
from nova_mpi.parallel.launch import join_job

moment, dice = sys.argv.pop(1), random.Random(sys.argv.pop(1))
# What names the file operations of each moment, and how many of them may pass.
word, fewest, most = {
    "snapshot": (".snapshot_", 3, 4),  # two for each piece that rank 0 writes
    "checkpoint": ("checkpoints/.step_", 1, 24),
    "step": ("steps.csv", 6, 10),  # a resume takes four, and each row two
}[moment]
countdown = dice.randint(fewest, most)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def count(event, arguments):
    global countdown
    if event in ("open", "os.rename") and word in str(arguments[0]):
        countdown -= 1
        if countdown == 0 and moment == "step":
            Timer(dice.uniform(0, 0.02), die).start()
        elif countdown == 0:
            die()


if join_job().is_root:
    sys.addaudithook(count)
main()
