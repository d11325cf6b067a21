"""Run the benchmarks and rewrite their tables and chart in the manual: ``python -m bench``."""

import collections
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from examples import data_file
from gpurecon._device import cpu

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "performance.md"


def duration(seconds):
    number, unit = (seconds * 1e3, "ms") if seconds < 1 else (seconds, "s")
    return f"{number:.3g}\N{NO-BREAK SPACE}{unit}"


def workload_table(groups):
    """The table's lines, and each peer's time over ours."""
    lines = [
        "| Workload | Method | Threads | Time | CPU time | RMS error | Peak memory | Slower by | Aim |",
        "|---" * 9 + "|",
    ]
    ratios = {}
    for name, runs in groups.items():
        for run in runs:
            seconds = run["seconds"] / run.get("share", 1)
            ratio, aim = seconds / runs[0]["seconds"], run.get("target")
            cells = [
                name * (run is runs[0]),
                run["who"] + " †" * (run.get("share", 1) < 1),
                str(run.get("threads") or cpu.library().threads),
                duration(seconds),
                duration(run["cpu_seconds"] / run.get("share", 1)),
            ]
            cells.append(f"{run['error']:.3g}" if "error" in run else "")
            cells.append(f"{run['peak'] / 1e6:.0f} MB" if "peak" in run else "")
            cells.append("" if run is runs[0] else f"{ratio:.3g} ×")
            cells.append(f"{aim:.2g} ×{'' if ratio >= aim else ', **not met**'}" if aim else "")
            lines.append(f"| {' | '.join(cells)} |")
            if "share" in run:
                ratios[f"{name}: {run['who']}"] = ratio
    return lines, ratios


def kernel_table(runs, busy):
    lines = ["| Kernel | GB/s | Share of a copy's | All threads against one |", "|---" * 4 + "|"]
    for run in runs:
        rate, copy = (r["bytes"] / r["seconds"] for r in (run, runs[0]))
        lines.append(
            f"| {run['who']} | {rate / 1e9:.1f} | {rate / copy:.0%} | {run['alone'] / run['seconds']:.2f} × |"
        )
    ratio = busy["alone"] / busy["seconds"]
    return [
        *lines,
        "",
        f"With other processes on all cores but one, "
        f"the threaded sweep runs at {ratio:.2f} × one thread's speed.",
    ]


def chart(ratios):
    figure = Figure((8, 0.27 * len(ratios) + 0.9), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="The peer's time over gpurecon's, on the CPU")
    bars = axes.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1)
    axes.bar_label(bars, [f"{ratio:.3g}" for ratio in ratios.values()], padding=3)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xlim(min(1, *ratios.values()) / 3, max(ratios.values()) * 2)
    axes.invert_yaxis()
    figure.savefig(ROOT / "docs" / "figures" / "performance.png", dpi=100)


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "results.json"
        command = [
            sys.executable,
            "-m",
            "pytest",
            "bench",
            "--ignore=bench/test_pictures.py",  # its figures are on their own pages
            "-q",
            "--benchmark-quiet",
            f"--benchmark-json={path}",
        ]
        subprocess.run(command, cwd=ROOT, check=True)
        results = json.loads(path.read_text())
    groups = collections.defaultdict(list)
    for run in results["benchmarks"]:
        groups[run["group"]].append(run["extra_info"] | {"seconds": run["stats"]["min"]})
    kernels = kernel_table(groups.pop("kernels"), groups.pop("busy")[0])
    numpy_import, own_import = (run["seconds"] for run in groups.pop("import"))
    shares = [
        f"{choosing['seconds'] / solving['seconds']:.0%} on {name.removeprefix('choosing, ')}"
        for name in ("choosing, dense-2d", "choosing, dense-3d")
        for choosing, solving in [groups.pop(name)]
    ]
    small = [duration(run["seconds"]) for run in groups.pop("1,000 points")]
    gradients = ["| Job | Forward | With the backward pass, over that |", "|---|---|---|"] + [
        f"| {run['name']} | {duration(run['forward'])} | {run['seconds'] / run['forward']:.1f} × |"
        for run in groups.pop("gradients", [])
    ]
    workloads, ratios = workload_table(groups)
    workloads += [
        "",
        f"Choosing the smoothing takes, of the time of the solve, {' and '.join(shares)}.",
        f"A default fit of 1,000 points takes {small[0]} in 2-D and {small[1]} in 3-D.",
        f"`import gpurecon` takes {own_import / numpy_import:.1f} × as long as `import numpy`.",
    ]
    source = "the public data" if data_file("images") else "pictures from scikit-image"
    machine = (
        f"Measured on {results['machine_info']['cpu']['brand_raw']}, {cpu.library().threads} threads, "
        f"{cpu.library().instruction_set}, with {source}."
    )
    text = PAGE.read_text(encoding="utf-8")
    tables = {"workloads": [machine, "", *workloads], "gradients": gradients, "kernels": kernels}
    for mark, lines in tables.items():
        block = "\n".join([f"<!-- {mark} -->", *lines, f"<!-- end of {mark} -->"])
        text = re.sub(rf"<!-- {mark} -->.*<!-- end of {mark} -->", block, text, flags=re.DOTALL)
        print(*lines, sep="\n")
    PAGE.write_text(text, encoding="utf-8")
    chart(ratios)


if __name__ == "__main__":
    main()
