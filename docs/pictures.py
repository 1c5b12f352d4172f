"""Save the pictures of two pages, and the README's chart. Usage: make pictures"""

import re
from pathlib import Path

from matplotlib import pyplot

FOLDER = Path(__file__).parent


def draw_page(name: str) -> None:
    blocks = re.findall(r"```python\n(.*?)```", (FOLDER / f"{name}.md").read_text(), re.DOTALL)
    exec("\n".join(blocks), {})
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(FOLDER / "images" / f"{name}-{number}.png", dpi=80)
    pyplot.close("all")


def draw_speed() -> None:
    """The applications that jqn was not tuned on, from their rows in benchmarks.md."""
    table = (FOLDER / "benchmarks.md").read_text().split("| Application |")[1].split("| **")[0]
    rows = [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
    figure, ax = pyplot.subplots(figsize=(7, 3.2), layout="constrained")
    for shift, column, label in ((-0.2, 2, "to the peer's accuracy"), (0.2, 3, "at its defaults")):
        places = [k + shift for k in range(len(rows))]
        ax.bar_label(
            ax.barh(places, [float(row[column]) for row in rows], 0.4, label=label),
            fmt="%.1f",
            padding=2,
        )
    ax.axvline(1, color="black", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), [row[0] for row in rows])
    ax.set_xlabel("jqn's speed over the faster of optimistix and optax, on two CPU cores")
    ax.margins(x=0.08)
    ax.invert_yaxis()
    ax.legend()
    figure.savefig(FOLDER / "images" / "speed.png", dpi=90)


if __name__ == "__main__":
    draw_page("tutorial")
    draw_page("search")
    draw_speed()
