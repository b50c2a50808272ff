"""Pins requirements, and all that they require in turn, to the versions that are installed here."""

import importlib.metadata
from collections.abc import Iterable

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

_WORKER_PLATFORM = {"os_name": "posix", "platform_system": "Linux", "sys_platform": "linux"}


def pin_requirements(lines: Iterable[str]) -> list[str]:
    """Return `name==version` for every package that these requirements install on Linux.

    A package that is not installed here has no version to match, so its requirement is kept.
    """
    pins: dict[str, str] = {}
    extras_by_name: dict[str, set[str]] = {}
    unpinned: set[str] = set()
    waiting = _select_requirements(lines, {""})
    while waiting:
        requirement = waiting.pop()
        name = canonicalize_name(requirement.name)
        try:
            installed = importlib.metadata.distribution(name)
        except importlib.metadata.PackageNotFoundError:
            requirement.marker = None
            unpinned.add(str(requirement))
            continue
        extras = extras_by_name.setdefault(name, set())
        new_extras = {"", *requirement.extras} - extras
        extras |= new_extras
        waiting += _select_requirements(installed.requires or [], new_extras)
        listed = f"[{','.join(sorted(extras - {''}))}]".removesuffix("[]")
        # An index has no local versions, such as torch's 2.13.0+cpu.
        pins[name] = f"{name}{listed}=={Version(installed.version).public}"
    return sorted([*pins.values(), *unpinned])


def _select_requirements(lines: Iterable[str], extras: set[str]) -> list[Requirement]:
    """Return the requirements that hold for any of these extras. The empty name means no extra."""
    if not extras:
        return []
    environments = [_WORKER_PLATFORM | {"extra": extra} for extra in extras]
    requirements = map(Requirement, lines)
    return [x for x in requirements if not x.marker or any(map(x.marker.evaluate, environments))]
