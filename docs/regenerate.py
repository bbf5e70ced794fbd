"""Write the script of each guide, and draw the manual's pictures: python docs/regenerate.py [PICTURE ...]."""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"


def code_of(page: Path) -> str:
    """Return the Python blocks of a page, joined."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S))


def write_script(guide: Path) -> None:
    """Write a guide's code as an example."""
    title = guide.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
    script = EXAMPLES / f"{guide.stem.replace('-', '_')}.py"
    docstring = f'"""{title}.\n\nThis is the code of docs/guides/{guide.name}, which explains it.\n"""'
    script.write_text(f"{docstring}\n\n{code_of(guide)}\nplt.show()\n", encoding="utf-8")
    subprocess.run(["ruff", "format", "-q", script], check=True)


def run(example: str, *arguments: str) -> dict[str, Any]:
    """Run an example, and return its variables."""
    sys.argv = [str(EXAMPLES / f"{example}.py"), *arguments]
    return runpy.run_path(sys.argv[0], run_name="__main__")


def save(figure: Figure, name: str) -> None:
    """Write a picture with a palette, which makes it much smaller."""
    path = DOCS / "images" / f"{name}.png"
    figure.savefig(path, dpi=90)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(path, optimize=True)
    plt.close(figure)


def draw(name: str) -> Figure:
    """Return the picture of a page or of an example."""
    variables: dict[str, Any] = {}
    if name == "quickstart":
        variables = run(name, "--plot", str(DOCS / "images" / "quickstart.png"))
    elif name == "paper-convergence":
        variables = run("paper", "--quick")
    else:
        exec(code_of(next(DOCS.rglob(f"{name}.md"))), variables)
    return variables["figure"]


plt.switch_backend("Agg")
guides = sorted((DOCS / "guides").glob("*.md"))
for guide in guides:
    write_script(guide)
for name in sys.argv[1:] or [
    *(each.stem for each in guides),
    "controller",
    "quickstart",
    "paper-convergence",
]:
    save(draw(name), name)
