"""`sluice backup` and `sluice restore`."""

from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from mininet_topos.ownership import make_folder, touch
from ryu_apps.config import DEFAULT_STATE
from sluice.cli.options import StateOption, with_client
from sluice.cli.outputs import is_stream, write_private
from sluice.client import Client


@with_client
def backup(
    client: Client,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Where to put the copy.")],
) -> None:
    """Copy the store of a running controller. An older copy is replaced only by a whole one."""
    data = client.backup()
    write_private(file, data)
    if not is_stream(file):  # it may be standard output
        print(f"Wrote {file}, of {len(data):,} bytes.")


def restore(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="What `sluice backup` wrote.")],
    state: StateOption = DEFAULT_STATE,
    etcd: Annotated[
        str | None, typer.Option(metavar="URL", help="Fill the store in etcd instead.")
    ] = None,
    replace: Annotated[
        bool,
        typer.Option("--replace", help="Do so even if the store has requests, which are lost."),
    ] = False,
) -> None:
    """Fill a store from a backup, for a controller to start on. None may be running on it."""
    from ryu_apps.store import backups, sqlite
    from ryu_apps.store.base import Store
    from ryu_apps.store.etcd import EtcdStore

    values = backups.read(file)
    store: Store
    if etcd:
        store = EtcdStore.acquire(etcd, "sluice restore", lease_s=10)
    else:
        with suppress(OSError):  # the store meets the same error, and explains it
            make_folder(state)
            touch(state / sqlite.LOCK)
        if replace:  # it may be too damaged to open
            sqlite.erase(state)
        store = sqlite.SqliteStore(state)
    with closing(store):
        count = backups.restore(store, values, replace)
    print(f"Restored {count:,} {'request' if count == 1 else 'requests'} to {etcd or state}.")
