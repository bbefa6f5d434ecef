"""CPU shares, against folders that stand in for each version of cgroups."""

import pytest

from mininet_topos.vnf.cgroups import CpuShares


def shares_on(tmp_path, mount, delegated):
    (tmp_path / "cgroup.subtree_control").write_text(delegated)
    mounts = tmp_path / "mounts"
    mounts.write_text(f"cgroup {tmp_path} {mount} 0 0\n")
    return CpuShares(4000, mounts)


@pytest.mark.parametrize(
    ("mount", "file"), [("cgroup rw,cpu,cpuacct", "cpu.shares"), ("cgroup2 rw", "cpu.weight")]
)
def test_weights_follow_mhz_within_the_kernels_range(tmp_path, mount, file):
    shares = shares_on(tmp_path, mount, "cpu memory")
    groups = [shares.add(n, mhz) for n, mhz in enumerate((0, 200, 1000, 9000))]
    assert [int((group / file).read_text()) for group in groups] == [2, 500, 2500, 10_000]


@pytest.mark.parametrize("mount", ["cgroup rw,cpuset", "cgroup2 rw"])
def test_without_a_cpu_controller_there_are_no_groups(tmp_path, mount):
    assert shares_on(tmp_path, mount, "cpuset").add(1, 200) is None
