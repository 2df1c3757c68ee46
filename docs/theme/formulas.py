"""Render formulas when the manual is built, so that its pages need no network.

The guides write TeX between dollar signs, which becomes MathML. Docstrings are plain text for
`help`, in which Markdown would take the star of an adjoint for emphasis.
"""

import html
import re
from importlib import import_module

import griffe
from latex2mathml.converter import convert

_TEX = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# A subscript follows a one-letter symbol, which tells it from the underscore of a name.
_SUBSCRIPT = re.compile(r"((?<![a-z])[A-Za-z]|[Σ⟩])_(\{[^{}]*\}|Fix [TL]|[A-Z]ᵢ|[A-Za-zλ]\b)")
_DISPLAY = re.compile(r"(?<=:\n\n)(?: {4}.*\n?)+")


def on_page_content(content, **_):
    """Replace TeX by MathML; MkDocs calls this for every page."""

    def mathml(match):
        return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")

    return _TEX.sub(mathml, content)


def _typeset(text):
    """Protect stars, and raise and lower indices, outside code."""
    parts = re.split(r"(`+[^`]*`+)", text)
    for i in range(0, len(parts), 2):
        part = re.sub(r"(?<=\S)\*(?<!\*\*)", "&#42;", parts[i].replace("<", "&lt;"))
        part = _SUBSCRIPT.sub(lambda m: f"{m[1]}<sub>{m[2].strip('{}')}</sub>", part)
        parts[i] = part.replace("^⊥", "<sup>⊥</sup>")
    return "".join(parts)


def _display(match):
    lines = (line.strip().replace(",  ", ",&emsp;") for line in match[0].splitlines())
    return "<br>".join(lines) + "\n{: .formula }\n"


class Docstrings(griffe.Extension):
    """Turns the plain text of docstrings into Markdown."""

    def on_instance(self, *, obj, **_):
        """Convert all but the examples."""
        if obj.docstring:
            text, heading, examples = obj.docstring.value.partition("Examples\n--------\n")
            obj.docstring.value = _DISPLAY.sub(_display, _typeset(text)) + heading + examples

    def on_function_instance(self, *, func, **_):
        """Show a default that is a named constant as its value."""
        for parameter in func.parameters:
            if isinstance(default := parameter.default, griffe.ExprName) and default.name.isupper():
                parameter.default = repr(vars(import_module(func.module.path))[default.name])
