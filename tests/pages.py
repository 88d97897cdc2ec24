"""Follows a page of the manual as a reader would."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jthp
from tests.studies import small


def follow(page):
    """In the current folder, run its Python and its `jthp` commands, and check its scenarios."""
    names = {}
    for language, code in re.findall(
        r"```(python|toml|sh)\n(.*?)```", page.read_text("utf-8"), re.S
    ):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            _scenario(code)
        elif all(line.startswith("jthp ") for line in code.splitlines()):
            path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
            subprocess.run(["sh", "-ec", code], env=os.environ | {"PATH": path}, check=True)
    return names


def _scenario(code):
    """One that begins with a file's name is saved. A part of one is put into a whole one."""
    if named := re.match(r"# (\S+\.toml)\n", code):
        Path(named[1]).write_text(code, "utf-8")
    if "schemes" in (table := tomllib.loads(code)):
        jthp.load(table)
    elif "tune" in table:
        schemes = {"rls": {"type": "rls", "forgetting": 0.9}}
        small("uplink-tracking", steps=1024, schemes=schemes, **table)
    else:
        small(**table)
