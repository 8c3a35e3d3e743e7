"""Draw the table of `race` as it stands in docs/benchmarks.md, so that the two always agree."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"


def seconds(cell: str) -> float:
    number, unit = cell.split()
    return float(number) * {"ms": 1e-3, "s": 1.0}[unit]


def main() -> None:
    text = (DOCS / "benchmarks.md").read_text("utf-8")
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    complete, incomplete = figure.subplots(1, 2, sharey=True)
    curves: dict[tuple, list] = {}
    for qubits, settings, rest in re.findall(r"(?m)^\| (\d+), (\d+) \|(.*)", text):
        ours, _, _, apg, _, _, qics, _ = (cell.strip() for cell in rest.split("|"))
        times = {"jaxmlme": seconds(ours), "APG": seconds(apg)}
        times |= {"QICS": float(qics) * seconds(ours)} if qics else {}
        ax = complete if int(settings) == 3 ** int(qubits) else incomplete
        for name, time in times.items():
            curves.setdefault((ax, name), []).append((int(qubits), time))
    large = re.findall(r"(?m)^\| (\d+) qubits \| ([^|]+) \|", text)
    for (ax, name), points in curves.items():
        ax.semilogy(*zip(*points), "o-", label=name)
    cold = zip(*[(int(qubits), seconds(time)) for qubits, time in large])
    incomplete.semilogy(*cold, "o--", color="C0", mfc="white", label="jaxmlme, with compiling")
    complete.set(title="All Pauli settings", xlabel="qubits", ylabel="seconds")
    incomplete.set(title="20 to 100 settings", xlabel="qubits", xticks=range(4, 15, 2))
    incomplete.legend(frameon=False, fontsize=8, loc="lower right")
    figure.savefig(DOCS / "images/race.png", dpi=150)


if __name__ == "__main__":
    main()
