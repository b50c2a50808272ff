"""Starts the `kpfcp` command, and keeps a user's own packages from hiding ours.

`schemas`, `transforms` and `pipelines` are common names. `kpfcp_core` is not, so it is the one
package that can always be imported, and every kind of install puts the other three beside it.
"""

import importlib.util
import os
import pkgutil
import sys
from pathlib import Path
from typing import Any

PACKAGES = ("schemas", "transforms", "pipelines")
INSTALL_FOLDER = Path(__file__).parents[2]
_REDIRECTS = str(Path(__file__).with_name("redirects"))


def main() -> None:
    """Run the `kpfcp` command, whatever else is on the import path."""
    try:
        prefer_our_packages()
    except ImportError as error:
        sys.exit(f"Error: {error}")
    # By name, because the core itself must never depend on the packages above it.
    pkgutil.resolve_name("pipelines.cli:main")(prog_name="kpfcp")


def prefer_our_packages() -> None:
    """Make our three names import our packages, in this process and in all that it starts.

    Putting `INSTALL_FOLDER` first would put all of site-packages before the user's other modules.
    """
    if sys.path[:1] != [_REDIRECTS]:
        sys.path.insert(0, _REDIRECTS)
    inherited = os.environ.get("PYTHONPATH", "")
    if not inherited.startswith(_REDIRECTS):
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [_REDIRECTS, inherited]))
    for name in PACKAGES:
        importlib.import_module(name)
        check_not_hidden(name)  # the user's may have been imported already


def load_package(name: str) -> None:
    """Import our package of this name, in place of the redirect that calls this."""
    path = INSTALL_FOLDER / name.rpartition(".")[2] / "__init__.py"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])


def check_not_hidden(name: str) -> None:
    """Raise an ImportError that says what to do, if importing `name` gives a user's own code."""
    spec = importlib.util.find_spec(name)
    if not (spec and spec.origin):  # a folder without __init__.py hides none of our modules
        return
    path = Path(spec.origin).parent if spec.submodule_search_locations else Path(spec.origin)
    if path.resolve() not in [Path(x, name).resolve() for x in (INSTALL_FOLDER, _REDIRECTS)]:
        raise ImportError(
            f"{path} hides kpfcp's package `{name}`. Rename it, or take {path.parent} off the "
            "import path (PYTHONPATH, the script's folder or the working folder). To keep it, use "
            "the `kpfcp` command, or `kpfcp_core` in a DoFn of your own, as docs/beam.md shows",
            name=name,
        )


class PrefersOurPackages:
    """An object that calls `prefer_our_packages` in each process that unpickles it.

    This reaches a cluster's workers, which we do not start. Pickle builds the object before its
    attributes, so those already come from our packages.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _make_empty, (f"{type(self).__module__}:{type(self).__qualname__}",), vars(self)


def _make_empty(class_name: str) -> object:
    prefer_our_packages()
    return object.__new__(pkgutil.resolve_name(class_name))
