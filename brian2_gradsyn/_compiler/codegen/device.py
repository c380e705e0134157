"""A private standalone device, never activated, that builds a library instead of a program."""

from __future__ import annotations

import re
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from brian2.devices.cpp_standalone.codeobject import CPPStandaloneCodeObject
from brian2.devices.cpp_standalone.device import CPPStandaloneDevice, CPPWriter

from ..._brian import internals
from ..._build.cache import LIBRARY_NAME, Library, cached_library
from ..._build.compiler import find_compiler
from ...errors import BuildError
from .generator import Generator

MAIN_FILE = "model.cpp"
_INCLUDE = re.compile(r"#\s*include\w*\s*(.*\S)")
#: What the template of the main file includes beside our own headers.
_STANDARD_HEADERS = {"<algorithm>", "<cmath>"}


@dataclass(frozen=True)
class Project:
    """All that a build needs, as plain text, so that another machine can build it for its own CPU."""

    files: tuple[tuple[str, str], ...]
    #: Whether arithmetic must round as it is written.
    exact: bool
    #: A user's header can change, so no two projects with one are equal. A worker keeps kernels by project.
    stamp: uuid.UUID | None = field(init=False)

    def __post_init__(self) -> None:
        ours = _STANDARD_HEADERS | {f'"{name}"' for name, _ in self.files}
        included = set(_INCLUDE.findall(dict(self.files)[MAIN_FILE]))
        object.__setattr__(self, "stamp", None if included <= ours else uuid.uuid4())

    def load(self) -> Library:
        key = self._key()

        def build(folder: Path) -> None:
            GradientDevice().build(self, folder)
            if self._key() != key:
                raise BuildError("A header was changed while the model was being compiled. Try again.")

        return cached_library(key, build)

    def _key(self) -> str:
        compiler = find_compiler()
        key = repr((self.files, compiler.identity(self.exact)))
        if self.stamp or compiler.may_read_other_files:
            key += compiler.fingerprint(dict(self.files), MAIN_FILE, self.exact)
        return key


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
