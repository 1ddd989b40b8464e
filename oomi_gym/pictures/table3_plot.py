"""Table 3's sweeps by problem size, beside the paper's."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from oomi_gym.pictures.style import BLUE, ORANGE

if TYPE_CHECKING:
    from oomi_gym.paper.table3 import Entry

LOOKS = {"apmi": ("black", "s"), "aopmi": (ORANGE, "^"), "oomi": (BLUE, "o")}


def draw(entries: "Sequence[Entry]") -> Figure:
    blocks = [list(group) for _, group in groupby(entries, lambda entry: entry.title)]
    rows = -(-len(blocks) // 2)
    figure = Figure(figsize=(9, 3.2 * rows + 0.6), layout="constrained")
    for place, block in enumerate(blocks, 1):
        ax = figure.add_subplot(rows, 2, place)
        sizes = sorted({entry.size for entry in block})
        for method, (colour, marker) in LOOKS.items():
            own = [entry for entry in block if entry.method == method]
            look: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5}
            ax.plot(sizes, [entry.iterations for entry in own], label=method.upper(), **look)
            look |= {"linestyle": ":", "fillstyle": "none", "label": f"{method.upper()}, paper"}
            ax.plot(sizes, [entry.paper_iterations for entry in own], **look)
        ax.set(title=block[0].title, yscale="log", xticks=sizes, ylabel="sweeps")
        ax.set_xlabel("discs" if block[0].problem == "hanoi" else "level")
        ax.spines[["top", "right"]].set_visible(False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    return figure
