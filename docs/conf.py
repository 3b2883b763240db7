"""Sphinx settings for the manual."""

import doctest
from pathlib import Path

from docutils import nodes

from qiskit_hamcert import __version__

project = "qiskit-hamcert"
author = "The qiskit-hamcert developers"
copyright = "2026, the qiskit-hamcert developers"
release = version = __version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]

# reno reads the git history, which a source archive lacks.
if (Path(__file__).parents[1] / ".git").exists():
    extensions.append("reno.sphinxext")
else:
    exclude_patterns.append("releases.rst")
    suppress_warnings = ["toc.excluded"]

html_theme = "alabaster"
html_theme_options = {"page_width": "1100px", "description": "Is the device as calibrated?"}

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
# Examples write their files into a scratch folder, and must not warn.
doctest_global_setup = """
import os, tempfile, warnings
_home, _scratch = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(_scratch.name)
warnings.filterwarnings("error", module="qiskit_hamcert")
"""
doctest_global_cleanup = """
os.chdir(_home)
_scratch.cleanup()
"""


def name_the_untagged_releases(_app, doctree):
    # reno calls each folder of notes 0.0.0 until the repository has a tag.
    untagged = [title for title in doctree.findall(nodes.title) if title.astext() == "0.0.0"]
    for title, name in zip(untagged, (release, "0.2.0 and 0.3.0"), strict=False):
        title[:] = [nodes.Text(name)]


def setup(app):
    app.connect("doctree-read", name_the_untagged_releases)
