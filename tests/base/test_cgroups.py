"""CPU quotas and memory limits, on mock trees of /proc and /sys."""

import math
import os

import pytest

from gpucg.base import cgroups, resources

V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """\
33 25 0:28 {top} /sys/fs/cgroup/cpu,cpuacct rw,relatime shared:9 - cgroup cgroup rw,cpu,cpuacct
34 25 0:29 {top} /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory
35 25 0:30 {top} /sys/fs/cgroup/cpuset rw,relatime - cgroup cgroup rw,cpuset"""


def tree(root, memberships, mounts, files):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": memberships, "proc/self/mountinfo": mounts}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return cgroups.cpu_quota(root), cgroups.free_memory(root)


def test_the_tightest_ancestor_counts_in_version_2(tmp_path):
    files = {
        "slurm/cpu.max": "800000 100000",
        "slurm/job_7/cpu.max": "250000 100000",
        "slurm/job_7/step_0/cpu.max": "max 100000",
        "slurm/job_8/cpu.max": "100000 100000",
        "slurm/job_7/memory.max": 4000,
        "slurm/job_7/memory.current": 3000,
        "slurm/job_7/memory.stat": "anon 1000\nfile 2000\ninactive_file 1500\nactive_file 500",
        "slurm/job_7/step_0/memory.max": "max",
    }
    assert tree(tmp_path, "0::/slurm/job_7/step_0", V2, files) == (2.5, 3000)


def test_the_tightest_ancestor_counts_in_version_1(tmp_path):
    files = {
        "cpu,cpuacct/job/cpu.cfs_quota_us": 150000,
        "cpu,cpuacct/job/cpu.cfs_period_us": 50000,
        "cpu,cpuacct/job/step/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/job/step/cpu.cfs_period_us": 100000,
        "memory/uid/job/memory.limit_in_bytes": 9223372036854771712,
        "memory/uid/memory.limit_in_bytes": 5000,
        "memory/uid/memory.usage_in_bytes": 2000,
        "memory/uid/memory.stat": "inactive_file 1\ntotal_inactive_file 600",
    }
    memberships = "5:cpuset:/\n4:memory:/uid/job\n3:cpu,cpuacct:/job/step\n0::/"
    assert tree(tmp_path, memberships, V1.format(top="/"), files) == (3, 3600)


def test_a_container_sees_its_own_group_at_the_mount_point(tmp_path):
    files = {
        "cpu,cpuacct/cpu.cfs_quota_us": 50000,
        "cpu,cpuacct/cpu.cfs_period_us": 100000,
        "memory/memory.limit_in_bytes": 700,
    }
    memberships = "4:memory:/docker/ab\n3:cpu,cpuacct:/docker/ab"
    assert tree(tmp_path, memberships, V1.format(top="/docker/ab"), files) == (0.5, 700)


def test_there_is_no_limit_without_control_groups(tmp_path):
    assert cgroups.cpu_quota(tmp_path) == cgroups.free_memory(tmp_path) == math.inf


@pytest.mark.parametrize(("quota", "cores"), [(0.5, 1), (2.5, 3), (100, 64), (math.inf, 64)])
def test_a_quota_limits_the_threads(monkeypatch, quota, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resources, "_cpu_quota", lambda: quota)
    assert resources.cores() == cores


def test_a_job_beyond_the_memory_limit_is_refused(monkeypatch):
    monkeypatch.setattr(cgroups, "free_memory", lambda: 2e8)
    with pytest.raises(MemoryError, match="200 MB is free"):
        resources.check_memory(3e8, "it", "ask for less")
