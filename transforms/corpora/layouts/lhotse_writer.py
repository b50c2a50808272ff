"""Writing Lhotse's manifests. Each utterance is one recording, and one cut that covers it."""

import contextlib
import json
from typing import Any

from transforms import storage
from transforms.corpora.export.exported import Destination, Exported, Recording, to_json
from transforms.corpora.export.machine_text import TRANSCRIBER
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts.base import Writer
from transforms.corpora.layouts.lhotse_supervisions import (
    SHARED_FIELDS,
    Object,
    find_held_text,
    is_whole,
)
from transforms.storage.naming import NameAllocator

_MANIFESTS = [f"{kind}.jsonl.gz" for kind in ("cuts", "supervisions", "recordings")]
_NOT_CUSTOM = ("text", *SHARED_FIELDS, "supervisions", "custom", "recording")
_TOLERANCE_S = 1e-5


def write(split: Split, destination: Destination) -> None:
    supervision_ids = NameAllocator()
    with contextlib.ExitStack() as stack:
        add_cut, add_supervision, add_recording = (
            stack.enter_context(destination.open_lines(name)) for name in _MANIFESTS
        )
        for utterance in split.utterances():
            written = destination.write_audio(utterance)
            recording = _build_recording(utterance.id, written)
            channel = recording["channel_ids"] if written.channels > 1 else 0
            supervisions = _build_supervisions(utterance, written.seconds)
            for supervision in supervisions:
                if supervision["id"] == utterance.id and _needs_shift(supervision, written):
                    supervision["custom"] = _shift_custom(
                        supervision["custom"], utterance, destination
                    )
                if supervision["id"] in supervision_ids:  # cuts that overlap may share one
                    supervision["id"] = f"{utterance.id}-{supervision['id']}"
                supervision["id"] = supervision_ids.claim(supervision["id"])
                supervision |= {"recording_id": utterance.id, "channel": channel}
                add_supervision(to_json(_trim(supervision, written.seconds)))
            cut = {"id": utterance.id, "start": 0, "duration": written.seconds, "channel": channel}
            cut |= {"supervisions": supervisions, "recording": recording}
            if custom := _shift_custom(_build_custom(utterance, written), utterance, destination):
                cut["custom"] = custom
            add_recording(to_json(recording))
            add_cut(to_json(cut | {"type": "MultiCut" if written.channels > 1 else "MonoCut"}))


def _build_recording(name: str, written: Recording) -> Object:
    channels = list(range(written.channels))
    kind = "file" if storage.is_local(written.url) else "url"
    return {
        "id": name,
        "sources": [{"type": kind, "channels": channels, "source": written.url}],
        "sampling_rate": written.rate,
        "num_samples": written.frames,
        "duration": written.seconds,
        "channel_ids": channels,
    }


def _build_supervisions(utterance: Exported, seconds: float) -> list[Object]:
    """Return the input's supervisions, or else one that covers all of the file.

    One that the cut holds only in part keeps its times, which is how Lhotse marks that.
    A machine's transcript is that of the whole file, so it joins no one of several supervisions.
    """
    fields = {name: utterance.columns.get(name) for name in SHARED_FIELDS}
    fields |= {"text": utterance.text, "speaker": utterance.speaker}
    whole = {"id": utterance.id, "start": 0.0, "duration": seconds}
    whole |= {name: str(value) for name, value in fields.items() if value is not None}
    carried = _parse_json(utterance.columns.get("supervisions"))
    if not (isinstance(carried, list) and all(_is_supervision(x) for x in carried)):
        return [whole]
    kept = [x for x in carried if min(x["start"] + x["duration"], seconds) > max(x["start"], 0)]
    kept = [_trim(x, seconds) if is_whole(x, seconds) else x for x in kept]
    if utterance.columns.get(TRANSCRIBER) and not any(x.get("text") for x in kept):
        return [kept[0] | {"text": utterance.text}] if len(kept) == 1 else [*kept, whole]
    return kept


def _trim(supervision: Object, seconds: float) -> Object:
    """Return the part of a supervision that lies in the file, with only the words of that part."""
    start_s = max(supervision["start"], 0)
    end_s = min(supervision["start"] + supervision["duration"], seconds)
    if (start_s, end_s) == (supervision["start"], supervision["start"] + supervision["duration"]):
        return supervision
    trimmed = supervision | {"start": start_s, "duration": round(end_s - start_s, 8)}
    if not is_whole(supervision, seconds):
        trimmed |= {"text": find_held_text(supervision, seconds).text, "alignment": None}
    return {name: value for name, value in trimmed.items() if value is not None}


def _is_supervision(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and isinstance(value.get("id"), str)
        and all(isinstance(value.get(name), int | float) for name in ("start", "duration"))
    )


def _build_custom(utterance: Exported, written: Recording) -> Object:
    """Return the custom fields of the input's cut, and the columns that no field holds."""
    columns = utterance.columns_for(written)
    custom = {name: x for name, x in columns.items() if name not in _NOT_CUSTOM and x is not None}
    carried = _parse_json(columns.get("custom"))
    return custom | (carried if isinstance(carried, dict) else {})


def _needs_shift(supervision: Object, written: Recording) -> bool:
    """Say whether a supervision that became a cut has fields in its old recording's time.

    In a cut that was trimmed to its supervision, they already start at 0 and are as long as it.
    """
    custom = supervision.get("custom")
    for value in custom.values() if isinstance(custom, dict) else ():
        with contextlib.suppress(LookupError, TypeError):
            if _is_recording(value) and value["duration"] > written.seconds + 0.1:
                return True
            if _is_temporal_array(value):
                seconds = value["array"]["shape"][value["temporal_dim"]] * value["frame_shift"]
                if value["start"] + seconds > written.seconds + 2 * value["frame_shift"]:
                    return True
    return False


def _shift_custom(custom: Object, utterance: Exported, destination: Destination) -> Object:
    """Return custom fields that are true of a cut that now starts at 0.

    Lhotse reads a custom recording or temporal array from the cut's start. An array that begins
    with the cut can be moved. Nothing else can, since Lhotse allows no negative start.
    """
    kept = dict(custom)
    for name, value in custom.items() if utterance.start_s else ():
        is_array = _is_temporal_array(value)
        if is_array and value["start"] >= utterance.start_s - _TOLERANCE_S:
            kept[name] = value | {"start": max(round(value["start"] - utterance.start_s, 8), 0.0)}
        elif is_array or (_is_recording(value) and not custom.get(f"{name}_unaligned")):
            del kept[name]
            kept.pop(f"{name}_channel_selector", None)
            problem = f"The custom field {name!r} is left out, since it begins before its cut"
            destination.warn(problem, utterance.id)
    return kept


def _is_recording(value: Any) -> bool:
    return isinstance(value, dict) and {"id", "sources", "sampling_rate"} <= value.keys()


def _is_temporal_array(value: Any) -> bool:
    has_fields = isinstance(value, dict) and {"array", "frame_shift"} <= value.keys()
    return has_fields and isinstance(value.get("start"), int | float)


def _parse_json(value: Any) -> Any:
    try:
        return json.loads(value)
    except (TypeError, ValueError):
        return None


WRITER = Writer(
    write, lambda _: _MANIFESTS, reserved=r"(cuts|supervisions|recordings)\.jsonl(\.gz)?"
)
