"""Sphinx's settings for `make docs`. The source is the repository, with the README as its root."""

from importlib.metadata import version as installed_version

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

CONTENTS = {
    "Learn": ["docs/ideas", "docs/tutorial"],
    "Notebooks": ["notebooks/*"],
    "Guides": [
        f"docs/{page}"
        for page in (
            *("precoders", "coding", "tracking", "channels", "channel-files"),
            *("transmitters", "networks"),
            *("python", "numpy-to-jax", "context", "tuning", "results", "publishing", "large-runs"),
        )
    ],
    "Reference": ["docs/scenarios", "docs/combinations", "docs/conventions", "docs/api"],
    "About": ["docs/performance", "docs/limits", "docs/compatibility", "docs/architecture"],
    "Papers": ["docs/papers/README", "docs/papers/*"],
}

project, release = "jthp", installed_version("jthp")
root_doc = "README"
include_patterns = ["README.md", "docs", "docs/**", "notebooks", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
toc_object_entries = False

html_theme = "furo"
html_title = f"jthp {release}"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def _add_contents(app, name, source):
    """The sidebar, which is kept out of the README so that it reads well as plain Markdown."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            listed = "\n".join(pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n{listed}\n```\n"


def _as_mathml(writer, formula):
    """Browsers render MathML themselves, so the site needs no network."""
    writer.body.append(tex2mathml(formula.astext(), isinstance(formula, nodes.math_block)))
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", _add_contents)
    app.add_html_math_renderer("mathml", (_as_mathml, None), (_as_mathml, None))
