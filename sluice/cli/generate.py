"""`sluice generate`: a workload as a request file."""

import fnmatch
from pathlib import Path
from typing import Annotated

import typer

from netmodel import workloads
from netmodel.errors import SluiceError
from netmodel.workloads import Workload
from sluice.cli.options import NETWORK_HELP, flags_from
from sluice.cli.outputs import check_out, files_behind, replacing
from sluice.networks import load_network
from sluice.writers.request_files import FORMATS


@flags_from("workload", Workload, "Workload")
def generate(
    workload: Workload,
    network: Annotated[str, typer.Option("--network", metavar="NETWORK", help=NETWORK_HELP)],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="The file to write: .jsonl, .json, .yaml or .csv.")
    ],
) -> None:
    """Write the requests that `simulate` would draw with the same flags."""
    chosen = FORMATS.get(out.suffix.lower())
    if chosen is None:
        raise SluiceError(f"--out: {out} must end in .jsonl, .json, .yaml or .csv")
    check_out(out, files_behind(network, workload))
    if workload.matrices and _would_join(out, Path(workload.matrices)):
        raise SluiceError(f"--out: {out} would be among the matrices; write it elsewhere")
    demands = workloads.generate(load_network(network), workload)
    with replacing(out) as file:
        size = 0
        for text in chosen.write(demands):
            size += file.write(text.encode())
            if size > chosen.most_bytes:
                raise SluiceError(
                    f"--out: {out} would be over {chosen.most_bytes // 10**6:,} MB, the most that"
                    " Sluice reads in this format; .csv is the smallest"
                )
    typer.echo(f"Wrote {len(demands):,} requests to {out}.", err=True)


def _would_join(out: Path, matrices: Path) -> bool:
    """Whether `out` is in the folder of the matrices, or fits their pattern."""
    folder = out.resolve().parent
    if folder == matrices.parent.resolve():
        return fnmatch.fnmatchcase(out.name, matrices.name)
    return folder == matrices.resolve()
