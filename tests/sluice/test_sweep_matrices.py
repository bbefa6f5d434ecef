"""A sweep over a series of matrices goes by their content."""

import pytest

import sluice
from sluice.sweeps.file import read_sweep


def test_a_cell_follows_the_content_and_its_worker_needs_no_file(tmp_path):
    grid, series = tmp_path / "grid.yaml", tmp_path / "series.csv"
    grid.write_text("networks: mesh\nworkloads: {matrices: series.csv, matrix_slots: 10}\n")

    def sweep_with(mbps):
        series.write_text(f"time,source,destination,mbps\n0,s1,s4,{mbps}\n1,s2,s3,20\n")
        return read_sweep(grid)

    keys = [repr(*sweep_with(mbps).cells()) for mbps in (7, 120, 7)]
    assert keys[0] == keys[2] != keys[1]
    sweep, network = sweep_with(120), sluice.load_network("mesh")
    workload = sluice.Workload(matrices=series, matrix_slots=10, seed=3)
    expected = sluice.simulate(network, sluice.generate(network, workload))
    series.unlink()
    sweep.supplies.stock()
    (cell,) = sweep.cells()
    assert cell.measure(3)["carried_mbps"] == pytest.approx(expected.carried_mbps)
