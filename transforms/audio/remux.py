"""Replaces a container's audio track. Its video, other tracks, tags and chapters are copied."""

from dataclasses import dataclass

import numpy as np
import soundfile

from transforms.audio import copy_check, ffmpeg, muxing, timeline
from transforms.audio.clip import FileClip, Selection, SequentialFile
from transforms.audio.copy_check import TOLERANCE_S, CopyError, Timing
from transforms.audio.muxing import Placement
from transforms.audio.tags import copy_tags
from transforms.storage.temporary import make_temporary_file

_MAX_ATTEMPTS = 4
_LOSSLESS = ("pcm_", "flac", "alac", "wavpack", "tta", "truehd", "mlp")


@dataclass(frozen=True)
class _Outcome:
    """What a player makes of a copy."""

    timing: Timing
    frame: int
    """The length may be off by this many samples."""
    lead: int
    """The file plays for this many samples before its sound begins."""
    picture_delay_s: float

    def find_fault(self) -> CopyError | None:
        if abs(self.picture_delay_s) > TOLERANCE_S:
            moved = copy_check.describe(self.picture_delay_s, "late", "early")
            return CopyError(f"would show its picture {moved}")
        return self.timing.find_fault(self.frame)


def replace_audio_track(original: str, name: str, wav: str, target: str) -> None:
    """Write `original` to `target` with the audio of `wav` in place of its first audio track.

    `original` may be a temporary copy, so `name` gives the file's real name. How encoders and
    muxers shift the sound varies with ffmpeg's version, so a copy that is off is made again.
    """
    probed = ffmpeg.probe(original, "its container is unknown")
    track, info = ffmpeg.list_audio_tracks(probed)[0], soundfile.info(wav)
    rate, muxer = info.samplerate, muxing.choose_muxer(probed, name)
    start_s = ffmpeg.probe_audio_start(original, track)
    origin_s = ffmpeg.find_origin(probed, start_s)
    lead = timeline.round_lead(round((start_s - origin_s) * rate), rate)
    placement = muxing.guess_placement(probed, muxer, start_s, lead, info.frames)
    with make_temporary_file() as untagged:
        for attempt in range(1, _MAX_ATTEMPTS + 1):
            muxing.mux(original, probed, muxer, wav, placement, untagged)
            copy_tags(original, untagged, target)
            outcome = _play(target, probed, origin_s, wav)
            fault = outcome.find_fault()
            # A picture that has moved at all is worth one retry.
            if not fault and (attempt > 1 or abs(outcome.picture_delay_s) < TOLERANCE_S / 4):
                return
            if fault and attempt == _MAX_ATTEMPTS:
                raise fault
            placement = _correct(placement, outcome, lead)


def _play(copy: str, original: ffmpeg.Probe, origin_s: float, wav: str) -> _Outcome:
    """Decode a copy and compare it. Raise CopyError for a difference that no retry would mend."""
    probed = ffmpeg.probe(copy, "ffmpeg cannot read its own copy", ffmpeg.get_demuxer(original))
    old, new = (ffmpeg.list_audio_tracks(x)[0] for x in (original, probed))
    is_lossless = old["codec_name"].startswith(_LOSSLESS)
    if is_lossless and ffmpeg.get_depth(new) != ffmpeg.get_depth(old):
        raise CopyError(f"would be {ffmpeg.get_depth(new)}, not {ffmpeg.get_depth(old)}")
    with make_temporary_file() as decoded:
        frames = timeline.decode_on_time(copy, probed, decoded)
        with SequentialFile(decoded) as file:
            copy_check.check_shape(wav, clip := FileClip(file, b"", Selection()))
            copy_check.check_layout(old, new)
            timing = copy_check.measure_timing(wav, clip.blocks())
    return _Outcome(
        timing,
        0 if is_lossless else int(np.max(frames.sizes)),
        timeline.round_lead(int(frames.times[0]), timing.rate),
        _find_picture_start(probed, frames.origin_s) - _find_picture_start(original, origin_s),
    )


def _find_picture_start(probed: ffmpeg.Probe, origin_s: float) -> float:
    """Return when the picture begins on the player's clock, or 0 if there is none."""
    videos = ffmpeg.list_videos(probed)
    return ffmpeg.get_start(videos[0]) - origin_s if videos else 0.0


def _correct(placement: Placement, outcome: _Outcome, lead: int) -> Placement:
    """Return the placement that should undo what was measured. `lead` is the original's."""
    timing, added_lead = outcome.timing, outcome.lead - lead
    inner_delay = timing.delay - added_lead  # within the track, whatever its time stamps
    track_delay_s = added_lead / timing.rate - outcome.picture_delay_s
    excess = timing.excess - timing.delay
    return Placement(
        placement.first + inner_delay,
        placement.end - (excess if abs(excess) > outcome.frame else 0),
        placement.start_s + inner_delay / timing.rate - track_delay_s,
    )
