"""A library is built anew when a file that its source includes has changed, and only then."""

import pytest

from brian2_gradsyn._build import cache, compiler
from brian2_gradsyn._compiler.codegen.device import MAIN_FILE, GradientDevice, Project
from brian2_gradsyn.errors import BuildError

ANSWER = 'extern "C" __attribute__((visibility("default"))) int answer() { return GAIN + 0*__FILE__[0]; }'


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.delenv(compiler.FLAGS_VARIABLE, raising=False)


def project(first_line):
    return Project(((MAIN_FILE, f"{first_line}\n{ANSWER}\n"), ("own.h", "#define GAIN 1\n")), exact=False)


@pytest.mark.parametrize(
    ("line", "environment"),
    [
        ('#include "{}/gain.h"', {}),
        ('  #  include "{}/outer.h"', {}),
        ("#include <gain.h>", {"CPATH": "{}"}),
        ("", {compiler.FLAGS_VARIABLE: "-include '{}/gain.h'"}),
    ],
)
def test_a_changed_header_is_compiled(tmp_path, monkeypatch, line, environment):
    (tmp_path / "outer.h").write_text('#include "gain.h"\n')
    for name, value in environment.items():
        monkeypatch.setenv(name, value.format(tmp_path))
    libraries = []
    for gain in (2, 5, 2):
        (tmp_path / "gain.h").write_text(f"#define GAIN {gain}\n")
        libraries.append(project(line.format(tmp_path)).load())
    assert [library.handle.answer() for library in libraries] == [2, 5, 2]
    assert libraries[0].folder == libraries[2].folder
    (tmp_path / "gain.h").unlink()
    with pytest.raises(BuildError, match="gain.h"):
        project(line.format(tmp_path)).load()


def test_only_projects_that_hold_all_their_source_are_equal():
    assert project('#include "own.h"') == project('#include "own.h"')
    assert project('#include "gain.h"') != project('#include "gain.h"')


def test_a_header_that_changes_during_the_build_leaves_nothing_behind(tmp_path, monkeypatch):
    header, build = tmp_path / "gain.h", GradientDevice.build
    header.write_text("#define GAIN 2\n")
    with monkeypatch.context() as patch, pytest.raises(BuildError, match="changed while"):
        patch.setattr(
            GradientDevice, "build", lambda *given: (header.write_text("#define GAIN 5\n"), build(*given))
        )
        project(f'#include "{header}"').load()
    header.write_text("#define GAIN 2\n")
    assert project(f'#include "{header}"').load().handle.answer() == 2
