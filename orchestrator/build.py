"""Run as a program by `compiler.py`: compiles the stepping loop and writes its object code to standard output."""

from __future__ import annotations

import sys

from ..agents import machine
from ..agents.kernels.jit import translate
from .stepping import advance
from .tables import Window

if __name__ == "__main__":
    sys.stdout.buffer.write(machine.assemble(*translate(advance, Window)))
