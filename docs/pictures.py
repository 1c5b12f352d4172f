"""Run the tutorial, and save its pictures. Usage: make pictures"""

import re
from pathlib import Path

from matplotlib import pyplot

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    blocks = re.findall(r"```python\n(.*?)```", (FOLDER / "tutorial.md").read_text(), re.DOTALL)
    exec("\n".join(blocks), {})
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(FOLDER / "images" / f"tutorial-{number}.png", dpi=80)
