"""The reasons to refuse an export that can be known before any audio is read."""

import itertools
import os
import re
from collections.abc import Collection, Iterator

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.export.drafts import STAGING_FOLDER
from transforms.corpora.export.names import NameSet
from transforms.corpora.export.plan import ExportPlan
from transforms.corpora.export.sources import dataset_paths, original_files
from transforms.corpora.export.staging import (
    RECORD_FILE,
    Staging,
    describe_conflict,
    list_parent_folders,
)
from transforms.storage.overlap import FileSet, refuse_overlap

_FILES_AT_ONCE = 250_000
"""How many existing files are compared with the originals in one pass, which bounds memory."""


def check_plan(plan: ExportPlan, staging: Staging) -> None:
    """Raise InputError if the export would harm a file, or leave a folder that is misread."""
    stale = staging.find_stale(plan.files())
    removed = stale if staging.overwrite else ()
    _check_inputs_are_safe(plan, staging, removed)
    _check_paths_are_free(plan, staging, removed)
    _check_other_manifests(plan, staging, stale)
    if not staging.overwrite:
        _check_manifests_could_be_equal(plan, staging)
        for name in stale:
            staging.warn("Files of an earlier export remain, which --overwrite removes", name)


def _check_inputs_are_safe(plan: ExportPlan, staging: Staging, removed: Collection[str]) -> None:
    def touched() -> Iterator[str]:
        return itertools.chain(plan.files(), removed, [RECORD_FILE, STAGING_FOLDER])

    dataset = plan.contents.dataset
    if overlap := FileSet(dataset_paths(dataset)).find(f"{staging.url}/{x}" for x in touched()):
        raise InputError(
            f"{overlap[0]} would be written or removed, and it lies in the dataset that is being "
            f"exported, {dataset.url}: choose another folder"
        )
    existing = (f"{staging.url}/{name}" for name in touched() if staging.exists(name))
    while batch := list(itertools.islice(existing, _FILES_AT_ONCE)):
        advice = "the dataset was made from it, so choose another folder"
        refuse_overlap(original_files(plan.contents), batch, advice)


def _check_paths_are_free(plan: ExportPlan, staging: Staging, removed: Collection[str]) -> None:
    """Refuse a file where a folder is needed, and a folder where a file is."""
    if not storage.is_local(staging.url):
        return
    for name in list_parent_folders(plan.files()):
        url = f"{staging.url}/{name}"
        if staging.exists(name) and not os.path.isdir(url) and name not in removed:
            raise InputError(f"{url} is not a folder: move it away, or choose another folder")
    for name in itertools.chain(plan.files(), [RECORD_FILE]):
        if os.path.isdir(url := f"{staging.url}/{name}"):
            inside = [x.url.removeprefix(f"{staging.url}/") for x in storage.walk(url)]
            if not inside or not all(x in removed for x in inside):
                raise InputError(f"{url} is a folder: move it away, or choose another folder")


def _check_other_manifests(plan: ExportPlan, staging: Staging, stale: Collection[str]) -> None:
    """Refuse a file that stays, and that the layout's reader would take as part of the corpus."""
    writer = plan.writer
    for part in plan.parts if writer.reserved else ():
        for name in storage.list_names(part.destination.url("").rstrip("/")):
            is_ours = part.destination.folder + name in stale
            if name in part.manifests or (is_ours and staging.overwrite):
                continue
            url = part.destination.url(name)
            advice = "use --overwrite" if is_ours else "move it away"
            if re.fullmatch(writer.reserved, name):
                raise InputError(
                    f"{url} is not part of this export, but would be read with it: "
                    f"{advice}, or choose another folder"
                )
            if name in writer.derived:
                staging.refusal_on_change = (
                    f"{url} describes other audio than this export's: "
                    f"{advice}, or choose another folder"
                )


def _check_manifests_could_be_equal(plan: ExportPlan, staging: Staging) -> None:
    """Refuse now a manifest that cannot name all the audio, not hours later when it is compared."""
    manifest = next(filter(staging.exists, plan.manifests()), None)
    if not manifest or len(plan.parts) > 1:
        return
    recorded = NameSet(name for name, _ in staging.read_record())
    if any(not staging.exists(name) and name not in recorded for name in plan.audio_files()):
        raise InputError(describe_conflict(f"{staging.url}/{manifest}"))
