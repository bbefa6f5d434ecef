"""The distribution's `mn`, with a remote controller on the default port."""

import os
import shutil
import subprocess
from contextlib import contextmanager

PROMPT = "mininet> "


@contextmanager
def prompt(*flags):
    """Yields a function that types a line at Mininet's prompt, and returns what it prints."""
    program = shutil.which("mn", path=os.defpath)
    with subprocess.Popen(
        [program, "--controller", "remote", *flags],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as child:

        def until_prompt():
            heard = ""
            while not heard.endswith(PROMPT):
                letter = child.stdout.read(1)
                assert letter, heard
                heard += letter
            return heard

        def enter(line):
            print(line, file=child.stdin, flush=True)
            return until_prompt()

        until_prompt()
        try:
            yield enter
        finally:
            child.communicate("exit\n", timeout=60)
