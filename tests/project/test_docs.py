"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pooled_bayes as pb

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for pattern in ("*.md", "docs/**/*.md", "models/*.md", "notebooks/*.md")
    for path in sorted(ROOT.glob(pattern))
}
PUBLIC = runpy.run_path(str(Path(__file__).with_name("public.py")))
# A block marked `py` instead is a fragment, and is not run.
EXAMPLES = {name: re.findall(r"```python\n(.*?)```", text, re.S) for name, text in PAGES.items()}


@pytest.mark.parametrize("page", [name for name, blocks in EXAMPLES.items() if blocks])
@pytest.mark.slow
def test_examples_run(page, offline, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}

    for block in EXAMPLES[page]:
        exec(compile(block, page, "exec"), namespace)
    plt.close("all")

    assert any(getattr(value, "__name__", "") == "pooled_bayes" for value in namespace.values())


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: pooled_bayes\.(.*)", "\n".join(PAGES.values()), re.M)

    exported = [name.removeprefix("pb.") for name, _ in PUBLIC["exported"]()]
    assert sorted(listed) == sorted([*exported, *PUBLIC["RETURNED"]])


def test_every_public_function_has_an_example_that_is_run():
    functions = {name: each for name, each in PUBLIC["exported"]() if inspect.isfunction(each)}
    run = "\n".join([*(block for page in EXAMPLES.values() for block in page), pb.Result.__doc__])
    run += "".join(
        each.__doc__
        for each in vars(pb.Model).values()
        if inspect.isfunction(each) and each.__doc__
    )
    methods = [name for each in (pb.Model, pb.Result) for name, _ in PUBLIC["members"](each)]

    assert not [name for name, each in functions.items() if ">>>" not in each.__doc__]
    assert not [name for name in methods if not re.search(rf"\.{name}\b", run)]
