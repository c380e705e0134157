"""A private standalone device, never activated, that builds a library instead of a program."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from brian2.devices.cpp_standalone.codeobject import CPPStandaloneCodeObject
from brian2.devices.cpp_standalone.device import CPPStandaloneDevice, CPPWriter

from ..._brian import internals
from ..._build.cache import LIBRARY_NAME, Library, cached_library
from ..._build.compiler import find_compiler
from .generator import Generator

MAIN_FILE = "model.cpp"


@dataclass(frozen=True)
class Project:
    """All that a build needs, as plain text, so that another machine can build it for its own CPU."""

    files: tuple[tuple[str, str], ...]
    #: Whether arithmetic must round as it is written.
    exact: bool

    def load(self) -> Library:
        key = repr((self.files, find_compiler().identity(self.exact)))
        return cached_library(key, lambda folder: GradientDevice().build(self, folder))


class GradientCodeObject(CPPStandaloneCodeObject):
    templater = CPPStandaloneCodeObject.templater.derive(__package__)
    generator_class = Generator


class GradientDevice(CPPStandaloneDevice):
    def code_object_class(
        self, codeobj_class: Any = None, fallback_pref: Any = None
    ) -> type[GradientCodeObject]:
        return GradientCodeObject

    def render(self, template: str, code: dict[str, list[Any]], **keywords: Any) -> str:
        """The C++ of one template, with the statements of each of its levels."""
        made = self.code_object(self, "gradsyn_codeobject*", code, {}, template, {}, template_kwds=keywords)
        del self.code_objects[made.name]
        return str(made.code)

    def function_code(self, name: str, function: Any, added: set[Any]) -> list[str]:
        generator = Generator({}, {}, self, set(), GradientCodeObject, name, "model")
        return internals.user_function_code(generator, name, function, added)

    def build(self, project: Project, folder: Path) -> None:
        # The stock method probes the compiler and runs make, with the process's directory and output changed.
        writer = CPPWriter(str(folder))
        for name, text in project.files:
            writer.write(name, text)
        find_compiler().compile(folder / MAIN_FILE, folder / LIBRARY_NAME, project.exact)
