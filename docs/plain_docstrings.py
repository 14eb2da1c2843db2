"""A Griffe extension that shows types and defaults in the reference as `help` shows them."""

import inspect
import re

import griffe

import ipfsurv


class PlainDocstrings(griffe.Extension):
    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        _keep_wording(cls.docstring)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        _keep_wording(func.docstring)
        _spell_out_defaults(func)


def _keep_wording(docstring: griffe.Docstring | None) -> None:
    """Griffe reads the type "list, int or str" as a tuple, and takes the first of some choices for the default."""
    if docstring is None:
        return
    entries = re.findall(r"^(\S.*?) : (.*)$", docstring.value, re.MULTILINE)
    wording = {name: text for names, text in reversed(entries) for name in names.split(", ")}
    for section in docstring.parsed:
        if isinstance(section, griffe.DocstringSectionParameters | griffe.DocstringSectionAttributes):
            for entry in section.value:
                if entry.name in wording:
                    entry.annotation, entry.value = wording[entry.name], None


def _spell_out_defaults(func: griffe.Function) -> None:
    """A public function's default is shown as its value, not as the name of an internal constant."""
    public = getattr(ipfsurv, func.name, None)
    if public is None or func.path != f"{getattr(public, '__module__', '')}.{func.name}":
        return
    for name, parameter in inspect.signature(public).parameters.items():
        if parameter.default is not parameter.empty:
            func.parameters[name].default = repr(parameter.default)
