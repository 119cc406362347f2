"""MkDocs hooks: the README and the notebooks as pages, the reference, and mathematics as MathML."""

import html
import importlib
import inspect
import os
import re
from pathlib import Path

import griffe
import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import gfjax

ROOT = Path(__file__).parents[2]
LINK = re.compile(r"(!?)\[([^\]]*)\]\((?!https?:|#)([^)#]+)(#[^)]*)?\)")
# A public name goes in the first section that lists the start of its module's name.
SECTIONS = {
    "Problems": ("dft", "problem", "custom_problem"),
    "Running": (
        "flow.solve",
        "flow.solution",
        "flow.stepping",
        "flow.unroll",
        "flow.search",
        "flow.spectrum",
    ),
    "Flows": ("flow",),
    "Batches, sweeps and training": ("batch", "sweeps", "learn", "runs"),
    "Hand-over and figures": ("interop", "plot"),
    "Errors and warnings": ("_support",),
}
# What users are given, and never construct
RESULTS = (
    "gfjax.dft.kohn_sham.KohnShamProblem",
    "gfjax.dft.gaussian.problem.GaussianProblem",
    "gfjax.dft.pseudo.problem.PseudopotentialProblem",
    "gfjax.flow.state.State",
    "gfjax.flow.field.Field",
)
PROBLEM_MEMBERS = (
    *("energy_terms", "precondition", "energy", "gradient", "hessian_product"),
    *("with_initial_orbitals", "astype"),
)
SOURCES = {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}


class Doctests(griffe.Extension):
    """Griffe renders doctests as code only under the heading "Examples"."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")


def on_files(files, config):
    def add(uri, content):
        if files.get_file_from_path(uri) is None:
            files.append(File.generated(config, uri, content=content))

    for uri, source in SOURCES.items():
        add(uri, (ROOT / source).read_text(encoding="utf-8"))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, extras = MarkdownExporter().from_notebook_node(
            nbformat.read(path, as_version=4), {"output_files_dir": path.stem}
        )
        add(f"notebooks/{path.stem}.md", text)
        for name, content in extras["outputs"].items():
            add(f"notebooks/{name}", content)
    for path in (ROOT / "experiments" / "results").rglob("*.*"):
        add(path.relative_to(ROOT).as_posix(), path.read_bytes())
    return files


def on_page_markdown(markdown, page, config, files):
    uri = page.file.src_uri
    source = SOURCES.get(uri, uri if uri.startswith("notebooks/") else f"docs/{uri}")

    def relinked(link):
        """Links are written for the repository. One to a file outside the site becomes its text."""
        path = os.path.normpath(Path(source).parent / link[3])
        names = {name: target for target, name in SOURCES.items()}
        target = names.get(path, path.removeprefix("docs/").replace(".ipynb", ".md"))
        if files.get_file_from_path(target) is None:
            return link[2] if (ROOT / path).exists() else link[0]
        return f"{link[1]}[{link[2]}]({os.path.relpath(target, Path(uri).parent)}{link[4] or ''})"

    return LINK.sub(relinked, markdown) + (reference() if uri == "reference.md" else "")


def on_page_content(content, page, config, files):
    def as_mathml(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    formula = r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>'
    return re.sub(formula, as_mathml, content, flags=re.S)


def reference():
    entries = {title: [] for title in SECTIONS}
    for name in sorted(set(gfjax.__all__) - {"manifold"}, key=lambda name: name[0].isupper()):
        module = getattr(gfjax, name).__module__
        title = next(t for t in SECTIONS if module.removeprefix("gfjax.").startswith(SECTIONS[t]))
        entries[title].append(entry(f"{module}.{name}", f"gfjax.{name}"))
    entries["What these return"] = [entry(path, path.rpartition(".")[2]) for path in RESULTS]
    entries["Geometry of the manifold"] = [entry("gfjax.manifold", "gfjax.manifold")]
    return "".join(f"\n## {title}\n\n{''.join(lines)}" for title, lines in entries.items())


def entry(path, heading):
    options = f"      heading: {heading}\n      toc_label: {heading}\n"
    module, _, name = path.rpartition(".")
    if inspect.isclass(kind := getattr(importlib.import_module(module), name)):
        options += f"      members: {public_members(kind)}\n"
    return f"::: {path}\n    options:\n{options}\n"


def public_members(kind):
    """Those with an example, or all that are documented if none has one."""
    if kind is gfjax.Problem:
        return list(PROBLEM_MEMBERS)
    own = [name for name in vars(kind) if name == "__call__" or not name.startswith("_")]
    with_example = [name for name in own if ">>> " in (inspect.getdoc(getattr(kind, name)) or "")]
    return with_example or own
