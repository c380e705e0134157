"""Find a C++ compiler, and turn one source file into a shared library with it."""

import hashlib
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ..errors import BuildError

FLAGS_VARIABLE = "BRIAN2_GRADSYN_CXXFLAGS"

_CANDIDATES = ("g++", "clang++", "c++")
_REQUIRED_FLAGS = (
    "-std=c++17",
    "-O3",
    "-shared",
    "-fPIC",
    "-fvisibility=hidden",
    # These two let square roots and conditionals vectorise, and change no result.
    "-fno-math-errno",
    "-fno-trapping-math",
)
# These remove checks for NaN or undo the rounding in vector_math.h. On a link line, some also
# make the library switch the whole process to flush-to-zero when it is loaded.
_FORBIDDEN_FLAGS = frozenset(
    {
        "-Ofast",
        "-ffast-math",
        "-funsafe-math-optimizations",
        "-fassociative-math",
        "-ffinite-math-only",
        "-fno-honor-nans",
        "-fno-honor-infinities",
        "-ffp-model=fast",
        "-ffp-model=aggressive",
        "-mdaz-ftz",
    }
)
_INCLUDING_FLAGS = ("-I", "-i", "--include", "--imacros", "-Wp,", "@")
_INCLUDING_VARIABLES = ("CPATH", "CPLUS_INCLUDE_PATH")
# The lines of /proc/cpuinfo that decide what -march=native means on x86, ARM, POWER and RISC-V.
_CPU_FIELDS = frozenset(
    {"vendor_id", "cpu family", "model", "flags", "CPU implementer", "CPU part", "Features", "cpu", "isa"}
)
_MESSAGE_LINES = 40
_HOW_TO_INSTALL = """\
Install GCC or Clang, or set the environment variable CXX to the one that you have:
  Linux:    sudo apt install g++  (Debian, Ubuntu), sudo dnf install gcc-c++  (Fedora, RHEL),
            or conda install -c conda-forge cxx-compiler  (no root needed)
  macOS:    xcode-select --install
  Windows:  wsl --install, then run Python inside WSL and install as on Linux"""


@dataclass(frozen=True)
class Compiler:
    """A working compiler: its command, what it says its version is, and the user's own flags."""

    command: tuple[str, ...]
    version: str
    extra_flags: tuple[str, ...] = ()

    def identity(self, exact: bool) -> str:
        """All that a library depends on beside its source.

        This lists the flags that we ask for. Which of them the compiler accepts follows from its
        version, so a warm start need not find out.
        """
        flags = self._flags(self._optional_flags(), exact)
        system = " ".join([sys.platform, platform.machine(), *platform.libc_ver()])
        return "\n".join([shlex.join([*self.command, *flags]), self.version, system, _describe_cpu()])

    def compile(self, source: Path, library: Path, exact: bool) -> None:
        """Compile and link `source`. With `exact`, no product and sum are fused into one rounding."""
        self._produce(source.absolute(), library.absolute(), exact)

    @property
    def may_read_other_files(self) -> bool:
        """Whether flags or the environment add files to a source, or choose the headers that it finds."""
        words = self.command[1:] + self.extra_flags
        return any(word.startswith(_INCLUDING_FLAGS) for word in words) or any(
            os.environ.get(name) for name in _INCLUDING_VARIABLES
        )

    def fingerprint(self, files: Mapping[str, str], main: str, exact: bool) -> str:
        """A digest of the file `main` with all that it includes, directly or not."""
        with tempfile.TemporaryDirectory(prefix="brian2_gradsyn-") as name:
            folder = Path(name).absolute()
            for file, text in files.items():
                (folder / file).write_text(text, "utf-8")
            self._produce(folder / main, folder / "expanded", exact, "-E", "-P")
            # __FILE__, as in an assertion, spells the folder.
            expanded = (folder / "expanded").read_bytes().replace(os.fsencode(folder), b"")
        return hashlib.sha256(expanded).hexdigest()

    def _produce(self, source: Path, target: Path, exact: bool, *stage: str) -> None:
        flags = self._flags(_accepted(self.command, self._optional_flags()), exact)
        command = [*self.command, *flags, *stage, f"-I{source.parent}", str(source), "-o", str(target)]
        # A killed compiler leaves its temporary files behind, so keep them where the cache tidies up.
        status, output = _run(command, TMPDIR=str(target.parent))
        if status != 0 or not target.is_file():
            raise BuildError(
                f"The generated code could not be compiled: {self._cause(status, output)}\n"
                f"Compiler: {self.version}\nCommand: {shlex.join(command)}\n{_shorten(output)}"
            )

    def _optional_flags(self) -> tuple[str, ...]:
        flags = ["-fopenmp-simd"]
        if "clang" not in self.version:
            # "Unique" symbols would keep a library from ever being unloaded. Threading turns the selects of a
            # vector loop into branches, which it then pays for in masks.
            flags += ["-fno-gnu-unique", "-fno-thread-jumps"]
        if not any(flag.startswith(("-march=", "-mcpu=")) for flag in self.command + self.extra_flags):
            flags.append("-march=native")
        if "avx512f" in _describe_cpu().split():
            flags.append("-mprefer-vector-width=512")
        return tuple(flags)

    def _flags(self, optional: tuple[str, ...], exact: bool) -> list[str]:
        contraction = "-ffp-contract=off" if exact else "-ffp-contract=fast"
        return [*_REQUIRED_FLAGS, *optional, *self.extra_flags, contraction]

    def _cause(self, status: int, output: str) -> str:
        if status == 0:
            return "the compiler wrote no library. Check that CXX names a C++ compiler."
        if reports_full_disk(output):
            return "the disk is full."
        if status < 0 or "Killed" in output or "out of memory" in output:
            return "the compiler crashed or was killed, which usually means that it ran out of memory."
        if self.extra_flags:
            return f"the compiler failed. Check {FLAGS_VARIABLE}, which adds {shlex.join(self.extra_flags)}."
        return "the compiler failed. It must be a GCC or Clang that supports C++17."


def find_compiler() -> Compiler:
    """The compiler that CXX names, or else the first usual one that runs."""
    if sys.platform == "win32":
        raise BuildError(f"Generated code cannot be built on Windows itself. {_HOW_TO_INSTALL}")
    extra_flags = _words(FLAGS_VARIABLE)
    chosen = os.environ.get("CXX", "").strip()
    if not chosen:
        commands: list[tuple[str, ...]] = [(name,) for name in _CANDIDATES]
    else:  # Either a path, which may hold spaces, or a command such as "ccache g++".
        commands = [(chosen,) if shutil.which(chosen) else _words("CXX")]
    problems = []
    for name, *arguments in commands:
        path = shutil.which(name)
        if path is None:
            problems.append(f"{name!r} was not found.")
            continue
        command = (os.path.abspath(path), *arguments)
        try:
            return Compiler(command, _version(command), extra_flags)
        except BuildError as error:
            problems.append(str(error))
    origin = f"The environment variable CXX is {chosen!r}, but " if chosen else ""
    raise BuildError(f"There is no working C++ compiler. {origin}{' '.join(problems)}\n{_HOW_TO_INSTALL}")


def reports_full_disk(message: str) -> bool:
    """Whether a compiler's message says that it had no room to write."""
    return "no space left on device" in message.lower() or "quota exceeded" in message.lower()


def _words(variable: str) -> tuple[str, ...]:
    """An environment variable, split as a shell would, and free of flags that break our arithmetic."""
    try:
        words = tuple(shlex.split(os.environ.get(variable, "")))
    except ValueError as error:
        raise BuildError(f"The environment variable {variable} cannot be read: {error}.") from None
    if forbidden := _FORBIDDEN_FLAGS.intersection(words):
        raise BuildError(
            f"Remove {' and '.join(sorted(forbidden))} from the environment variable {variable}. "
            "The generated code relies on IEEE arithmetic, and would give wrong results."
        )
    return words


@cache
def _version(command: tuple[str, ...]) -> str:
    status, output = _run([*command, "--version"])
    if status != 0:
        raise BuildError(f"'{shlex.join(command)} --version' failed: {_shorten(output)}")
    return output.strip().partition("\n")[0]


@cache
def _accepted(command: tuple[str, ...], flags: tuple[str, ...]) -> tuple[str, ...]:
    def accepts(*tried: str) -> bool:
        status, _ = _run([*command, *tried, "-fsyntax-only", "-x", "c++", os.devnull])
        return status == 0

    return flags if accepts(*flags) else tuple(filter(accepts, flags))


@cache
def _describe_cpu() -> str:
    """Text that differs between any two machines that cannot run each other's native code."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo", errors="replace") as file:
        for line in file:
            if not line.strip():  # The end of the first core. Reading hundreds is slow.
                break
            if line.partition(":")[0].strip() in _CPU_FIELDS:
                lines.append(" ".join(line.split()))
    if sys.platform == "darwin":
        status, output = _run(["/usr/sbin/sysctl", "-n", "machdep.cpu.brand_string"])
        lines = [output.strip()] if status == 0 else []
    # A machine whose CPU is unknown shares its builds with no other.
    return "\n".join(lines) or f"host {platform.node()}"


def _run(command: list[str], **variables: str) -> tuple[int, str]:
    """Run a command to its end, and return its exit status and all that it printed."""
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**os.environ, "LC_ALL": "C", **variables},  # We read its messages, so no translations.
            start_new_session=True,  # The driver's children do the work, and must be killed with it.
        )
    except OSError as error:
        raise BuildError(f"{command[0]!r} could not be started: {error.strerror}.") from error
    with process:
        try:
            output, _ = process.communicate()
        except BaseException:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            raise
    return process.returncode, output.decode(errors="replace")


def _shorten(output: str) -> str:
    """The first errors, which cause the others, and the last words, which say why it stopped."""
    lines = output.strip().splitlines()
    if len(lines) > _MESSAGE_LINES:
        lines[_MESSAGE_LINES - 10 : -9] = ["[...]"]
    return "\n".join(lines)
