"""What the site needs that the pages, as plain files, do not."""

import inspect
import re

import griffe

import fem_epi


def on_page_markdown(markdown, **_):
    """A file name after a block's language becomes its title."""
    return re.sub(r"^```(\w+) (\S+)$", r'```\1 title="\2"', markdown, flags=re.MULTILINE)


class RuntimeDocstrings(griffe.Extension):
    """The arguments of models and tasks join their docstrings on import, from the settings that declare them."""

    def on_instance(self, *, obj, agent, **_):
        public = getattr(fem_epi, obj.name) if obj.name in fem_epi.__all__ else None
        if obj.docstring and obj.parent and getattr(public, "__module__", None) == obj.parent.path:
            obj.docstring.value = inspect.getdoc(public).replace("Example:\n", "Examples:\n")
        elif obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("Example:\n", "Examples:\n")
