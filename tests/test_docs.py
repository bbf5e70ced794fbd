"""Runs the Python blocks of the README and of the manual, and compares what they print with what is shown."""

import ast
import re
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import control_decentral as cd

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
GUIDES = sorted((ROOT / "docs" / "guides").glob("*.md"))
PAGES = [*sorted((ROOT / "docs").glob("*.md")), *GUIDES]
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```$)?", re.M | re.S)
NUMBER = r"(\d+(?:\.\d+)?(?:e[-+]\d+)?)"


def matches(shown, printed):
    """Compare all but white space. `...` is any text, and a decimal may differ in its last or fifth digit."""
    pieces = re.split(NUMBER, shown)
    texts = [r"\s*".join(map(re.escape, re.findall(r"\.\.\.|\S", text))) for text in pieces[::2]]
    pattern = rf"\s*{NUMBER}\s*".join(texts).replace(re.escape("..."), ".*?")
    found = re.fullmatch(pattern, printed.strip(), re.S)
    return bool(found) and all(map(is_close, map(Decimal, pieces[1::2]), map(Decimal, found.groups())))


def is_close(shown, printed):
    last = shown.as_tuple().exponent
    return abs(shown - printed) <= (max(Decimal(10) ** last, shown / 10_000) if last else 0)


@pytest.mark.parametrize("page", [README, *PAGES], ids=lambda page: page.name)
def test_blocks_run_and_print_what_is_shown(page, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    try:
        for block in BLOCK.finditer(text):
            # The blank lines make a traceback point at the page's own line.
            line = text.count("\n", 0, block.start("code"))
            exec(compile("\n" * line + block["code"], str(page), "exec"), namespace)
            printed = capsys.readouterr().out
            if block["shown"]:
                assert matches(block["shown"], printed), f"{page.name}:{line} prints:\n{printed}"
    finally:
        plt.close("all")


def test_comparison_tells_rounding_from_change():
    assert matches("cost\n20.94 in ... s, 4 links", "cost 20.95 in 0.3 s, 4 links\n")
    assert not matches("cost 20.94", "cost 20.96")
    assert not matches("cost 20.94", "cost -20.94")
    assert not matches("4 links", "5 links")
    assert not matches("stable", "unstable")


def test_readme_shows_output_and_links_every_page():
    text = README.read_text(encoding="utf-8")
    assert any(block["shown"] for block in BLOCK.finditer(text))
    targets = {ROOT / target for target in re.findall(r"\]\((?!https?:)([^)#]+)", text)}
    assert [target for target in targets if not target.exists()] == []
    assert set(PAGES) - targets <= {ROOT / "docs" / "index.md"}


def test_reference_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in cd.__all__ if not re.search(rf"(:: |control_decentral\.){name}\b", text)] == []


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.name)
def test_script_of_a_guide_is_its_code(guide):
    code = "\n".join(block["code"] for block in BLOCK.finditer(guide.read_text(encoding="utf-8")))
    script = (ROOT / "examples" / f"{guide.stem.replace('-', '_')}.py").read_text(encoding="utf-8")
    _docstring, *statements = map(ast.dump, ast.parse(script).body)
    assert statements == [*map(ast.dump, ast.parse(code + "plt.show()").body)], "run docs/regenerate.py"


@pytest.fixture(scope="module")
def code():
    pages = (page.read_text(encoding="utf-8") for page in [README, *PAGES])
    return "".join(block["code"] for text in pages for block in BLOCK.finditer(text))


def test_main_members_and_keywords_are_used_in_a_page(code):
    members = """gain terms values level levels closest stations met margins worst_parameters kind closed_loop
        verify plot_response plot_gains ranges at pade sample feedback discretize review saturated to_c"""
    keywords = """dynamics requirements minimize start integral_weight lyapunov ties shared rolloff filter
        weight bounds percent order band at keeps lost limits method setpoint executor"""
    assert [name for name in members.split() if not re.search(rf"\.{name}\b", code)] == []
    assert [name for name in keywords.split() if not re.search(rf"\b{name}=", code)] == []


def test_every_public_name_is_used_in_a_page(code):
    assert [name for name in cd.__all__ if not re.search(rf"\b(cd\.|import ){name}\b", code)] == []


def test_every_picture_is_shown():
    text = "".join(page.read_text(encoding="utf-8") for page in [README, *PAGES])
    assert {*re.findall(r"images/([\w-]+\.png)\)", text)} == {
        each.name for each in (ROOT / "docs" / "images").glob("*.png")
    }


def test_quoted_errors_are_in_the_package():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in Path(cd.__file__).parent.rglob("*.py"))
    constants = (node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "".join(each for each in constants if isinstance(each, str))
    rows = re.findall(r'^\| (".*?") \|', (ROOT / "docs" / "errors.md").read_text(encoding="utf-8"), re.M)
    phrases = [phrase for row in rows for phrase in re.findall(r'"(.*?)"', row)]
    assert phrases
    assert [phrase for phrase in phrases if phrase not in messages] == []
