"""API answers as text for a terminal."""

from sluice.cli.render.changes import print_applied, print_reloaded
from sluice.cli.render.decisions import (
    print_batch,
    print_decision,
    print_drain,
    print_optimized,
    print_requests,
    stuck_in,
)
from sluice.cli.render.network import print_instances, print_tables, print_topology, print_trace
from sluice.cli.render.plain import print_json, print_table
from sluice.cli.render.progress import with_progress

__all__ = [
    "print_applied",
    "print_batch",
    "print_decision",
    "print_drain",
    "print_instances",
    "print_json",
    "print_optimized",
    "print_reloaded",
    "print_requests",
    "print_table",
    "print_tables",
    "print_topology",
    "print_trace",
    "stuck_in",
    "with_progress",
]
