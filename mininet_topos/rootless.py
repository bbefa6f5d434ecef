"""A lab without root: its user is root in a user namespace, which owns the lab's networks."""

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_AS_ROOT = ("unshare", "--user", "--map-root-user", "--mount", "--")
_SYSTEM_FOLDERS = ("/usr/local/sbin", "/usr/sbin", "/sbin")
#: The settings by which a machine forbids user namespaces, each with the value that does.
_FORBIDDING = {
    "user.max_user_namespaces": "0",
    "kernel.unprivileged_userns_clone": "0",
    "kernel.apparmor_restrict_unprivileged_userns": "1",
}


def full_path() -> str:
    """PATH, with the folders that only root usually has on it."""
    folders = os.environ.get("PATH", os.defpath).split(os.pathsep)
    return os.pathsep.join(dict.fromkeys((*folders, *_SYSTEM_FOLDERS)))


def namespace_refusal() -> str | None:
    """Why this user cannot make a host in a user namespace, if that is so."""
    trial = subprocess.run(
        [*_AS_ROOT, "mnexec", "-n", "true"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if trial.returncode == 0:
        return None
    why = " ".join(trial.stderr.split())
    for setting, value in _FORBIDDING.items():
        with suppress(OSError):
            if Path("/proc/sys", *setting.split(".")).read_text().strip() == value:
                why = f"the sysctl {setting} is {value}"
    return f"this machine does not allow you a user namespace ({why})"


def restart_as_root() -> None:
    """Start this program again, in the same process, as the root of a new user namespace.

    A process with threads cannot enter one, and libraries start threads as they are imported.
    """
    argv = [*_AS_ROOT, sys.executable, *sys.orig_argv[1:]]
    os.execvp(argv[0], argv)


def joining(pid: int) -> list[str]:
    """What must precede a command for it to have the rights of process `pid`, and no more."""
    if Path(f"/proc/{pid}/ns/user").samefile("/proc/self/ns/user"):
        return []
    # The lab's own user is root there already. The machine's root must become that user.
    identity = [] if os.geteuid() == 0 else ["--preserve-credentials"]
    return ["nsenter", f"--target={pid}", "--user", *identity, "--"]
