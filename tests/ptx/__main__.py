"""``gpurecon`` on the simulated GPU, with an eye on races."""

import sys

from gpurecon._cli.app import run
from gpurecon._device import open_gpu

from . import install, machine

install()
open_gpu()  # or the command would do without
with machine.watching_for_races():
    status = run(sys.argv[1:])
faults = machine.take_faults()
sys.exit("\n".join(faults) if faults else status)
