import psutil
import pytest

from torch_golf.memory import free_memory

V2 = ("memory.max", "memory.current", "inactive_file")
V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


@pytest.mark.parametrize(
    ("member", "root", "system", "names", "unlimited"),
    [
        ("0::/job/step", "/", "cgroup2 cgroup2 rw", V2, "max"),
        (
            "0::/\n5:cpu:/\n4:memory,hugetlb:/job/step",
            "/",
            "cgroup cgroup rw,memory,hugetlb",
            V1,
            2**63 - 4096,
        ),
        ("4:memory:/docker/abc/job/step", "/docker/abc", "cgroup cgroup rw,memory", V1, 2**63 - 4096),
    ],
)
def test_the_tightest_of_the_nested_limits_counts(member, root, system, names, unlimited, tmp_path):
    def group(path, limit, usage, cache):
        folder = tmp_path / "mount" / path
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in (
            (names[0], limit),
            (names[1], usage),
            ("memory.stat", f"anon 1\n{names[2]} {cache}"),
        ):
            (folder / name).write_text(f"{text}\n")

    (tmp_path / "cgroup").write_text(member)
    (tmp_path / "mountinfo").write_text(
        f"1 0 0:1 / / rw - ext4 /dev/a rw\n2 1 0:2 {root} {tmp_path}/mount rw shared:4 - {system}"
    )
    group("", unlimited, 9000, 0), group("job", 5000, 4500, 700), group("job/step", 4000, 1000, 0)
    assert free_memory(tmp_path) == 1200  # the job's other steps count against it, and its cache does not
    group("job/step", 1100, 1000, 0)
    assert free_memory(tmp_path) == 100


def test_without_cgroups_the_systems_figure_stands(tmp_path):
    assert free_memory(tmp_path) == pytest.approx(psutil.virtual_memory().available, rel=0.5)
