"""What the arguments of sox, ffmpeg and other decoders mean, as one stage of a pipe."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from kpfcp_core.errors import InputError

STDIN = "-"

Action = Literal["pick", "mix", "weighted_mix", "resample", "expect_rate", "expect_channels"]

_SOX_FLAGS = re.compile(
    r"-[DGRq]|-V\d?|-[sf234]|--(no-dither|guard|no-show-progress|ignore-length|no-glob|magic"
    r"|single-threaded|multi-threaded)"
)
_SOX_OPTIONS = {
    **{"--type": "-t", "--rate": "-r", "--channels": "-c", "--bits": "-b", "--encoding": "-e"},
    **{"--compression": "-C", "--buffer": "--buffer", "--volume": "-v"},
}
_SOX_HEADERLESS = re.compile(r"raw|[suf](\d+|[bwl])|[ua]l|l[ua]|ima|vox|gsm|sln|cd(r|da)")
_LOSSLESS_CONTAINERS = ("wav", "wavpcm", "flac", "sph", "sox", "aiff", "au", "w64", "caf", "nut")
_FFMPEG_FLAGS = ("-nostdin", "-hide_banner", "-nostats", "-y", "-n", "-vn", "-sn", "-dn")
_FFMPEG_HARMLESS = re.compile(r"-(v|loglevel|threads|ab|b:a|map_metadata|probesize)")
_FFMPEG_CODEC = re.compile(r"-(acodec|c|codec)(:a(:0)?)?")
_FFMPEG_HEADERLESS = re.compile(r"[suf]\d+([lb]e)?|alaw|mulaw|gsm|g72\w+|concat|lavfi")
_STDOUT = ("-", "pipe:", "pipe:1", "/dev/stdout")


@dataclass
class Stage:
    """A stage reads one file, or `STDIN`, and does these things to its audio in order."""

    files: list[str] = field(default_factory=list)
    actions: list[tuple[Action, int]] = field(default_factory=list)


def refuse(program: str, *words: str) -> InputError:
    return InputError(f"{program}'s `{' '.join(words)}` is not applied")


def _parse_count(program: str, option: str, value: str) -> int:
    """Parse a sample rate, such as `16000` or `22.05k`, or a number of channels."""
    if not (match := re.fullmatch(r"(\d{1,7}(?:\.\d{1,3})?)([kK]?)", value)):
        raise refuse(program, option, value)
    count = round(float(match[1]) * (1000 if match[2] else 1), 3)
    if count < 1 or count % 1:
        raise refuse(program, option, value)
    return int(count)


def _parse_cat(arguments: list[str]) -> Stage:
    if options := [x for x in arguments if x.startswith("-") and x != STDIN]:
        raise refuse("cat", options[0])
    return Stage(arguments or [STDIN])


def _parse_wav_copy(arguments: list[str]) -> Stage:
    if len(arguments) != 2 or arguments[1] != "-" or re.match(r"(ark|scp)[,:]", arguments[0]):
        raise refuse("wav-copy", *arguments)
    return Stage(arguments[:1])


def _parse_flac(arguments: list[str]) -> Stage:
    stage = Stage()
    for word in arguments:
        if word == STDIN or not word.startswith("-"):
            stage.files.append(word)
        elif not re.fullmatch(r"-[cdsf]+|--(decode|stdout|(totally-)?silent|force)", word):
            raise refuse("flac", word)
    return Stage(stage.files or [STDIN])


def _parse_sph2pipe(arguments: list[str]) -> Stage:
    stage, words = Stage(), iter(arguments)
    for word in words:
        if not word.startswith("-"):
            stage.files.append(word)
        elif word != "-p":
            option = word[:2]
            value = word[2:] or (next(words, "") if option in ("-c", "-f", "-t", "-s") else "")
            if option == "-c" and value in ("1", "2"):
                stage.actions = [("pick", int(value) - 1)]
            elif option != "-f" or value not in ("wav", "rif", "sph", "au", "aif"):
                raise refuse("sph2pipe", *filter(None, (option, value)))
    return stage


def _parse_sox(arguments: list[str]) -> Stage:
    """Parse `OPTIONS INPUT OPTIONS - EFFECTS`. Options describe the file that follows them."""
    words = iter(arguments)
    source, described = _parse_sox_file(words)
    target, wanted = _parse_sox_file(words)
    if target not in _STDOUT:
        raise InputError("sox does not write one file to its output")
    if _SOX_HEADERLESS.fullmatch(kind := described.get("-t", "")):
        raise refuse("sox", "-t", kind)
    if (kind := wanted.get("-t", "wav")) not in _LOSSLESS_CONTAINERS:
        raise refuse("sox", "-t", kind)
    if (bits := wanted.get("-b", "16")) not in ("16", "24", "32", "64"):
        raise refuse("sox", "-b", bits)
    if not (encoding := wanted.get("-e", "signed")).startswith(("si", "fl")):
        raise refuse("sox", "-e", encoding)

    def to_actions(options: dict[str, str], on_channels: Action, on_rate: Action) -> None:
        for option, action in (("-c", on_channels), ("-r", on_rate)):
            if option in options:
                stage.actions.append((action, _parse_count("sox", option, options[option])))

    stage = Stage([source])
    to_actions(described, "expect_channels", "expect_rate")
    stage.actions += _parse_sox_effects(list(words), has_rate="-r" in wanted)
    to_actions(wanted, "mix", "resample")
    return stage


def _parse_sox_file(words: Iterator[str]) -> tuple[str, dict[str, str]]:
    """Consume options up to a file's name, and return both."""
    options: dict[str, str] = {}
    for word in words:
        if word == STDIN or not word.startswith("-"):
            return word, options
        if word in ("-p", "--sox-pipe"):
            return STDIN, options
        if _SOX_FLAGS.fullmatch(word):
            continue
        name, value = word.partition("=")[::2] if word.startswith("--") else (word[:2], word[2:])
        if (option := _SOX_OPTIONS.get(name, name)) not in _SOX_OPTIONS.values():
            raise refuse("sox", word)
        options[option] = value or next(words, "")
        if option == "-v" and not _is_one(options[option]):
            raise refuse("sox", name, options[option])
    raise InputError("sox does not write one file to its output")


def _parse_sox_effects(words: list[str], *, has_rate: bool) -> Iterator[tuple[Action, int]]:
    """An effect's arguments are numbers and options, so any plain word begins another effect."""
    effects: list[list[str]] = []
    for word in words:
        if not effects or word[:1].isalpha():
            effects.append([])
        effects[-1].append(word)
    for name, *values in effects:
        last = "".join(values[-1:])
        if name == "remix" and len(values) == 1 and re.fullmatch(r"-|[1-9]\d{0,2}", last):
            yield ("mix", 1) if last == "-" else ("pick", int(last) - 1)
        elif name in ("channels", "rate"):
            if last and not last.startswith("-"):  # otherwise the output's options give it
                yield "mix" if name == "channels" else "resample", _parse_count("sox", name, last)
        elif name in ("speed", "vol") and len(values) == 1 and _is_one(last):
            continue
        elif name != "dither" and not (name == "downsample" and has_rate):
            raise refuse("sox", name, *values)


def _is_one(text: str) -> bool:
    return bool(re.fullmatch(r"1(\.0*)?", text))


def _parse_ffmpeg(arguments: list[str]) -> Stage:
    """Parse `OPTIONS -i INPUT OPTIONS -`. ffmpeg picks, then filters, then converts."""
    stage, words = Stage(), iter(arguments)
    picks: list[tuple[Action, int]] = []
    filters: list[tuple[Action, int]] = []
    formats: dict[Action, int] = {}
    for option in words:
        if option in _FFMPEG_FLAGS or option == "-bitexact" or option in _STDOUT:
            continue
        if not option.startswith("-"):
            raise InputError("ffmpeg does not write one file to its output")
        value, is_output = next(words, ""), bool(stage.files)
        if option == "-i":
            is_stdin = value in ("pipe:", "pipe:0", "/dev/stdin")
            stage.files.append(STDIN if is_stdin else value.removeprefix("file:"))
        elif option in ("-ar", "-ar:a", "-ac", "-ac:a") and is_output:
            action: Action = "resample" if option.startswith("-ar") else "weighted_mix"
            formats[action] = _parse_count("ffmpeg", option, value)
        elif option == "-map_channel" and not picks and re.fullmatch(r"0\.0\.\d{1,3}", value):
            picks.append(("pick", int(value[4:])))
        elif option in ("-af", "-filter:a"):
            filters = [_parse_ffmpeg_filter(x.strip()) for x in value.split(",")]
        elif not _is_harmless_to_ffmpeg(option, value, is_output):
            raise refuse("ffmpeg", option, value)
    stage.actions = [*picks, *filters, *formats.items()]
    return stage


def _parse_ffmpeg_filter(text: str) -> tuple[Action, int]:
    if rate := re.fullmatch(r"aresample=(?:osr=)?([\d.kK]+)(?::resampler=\w+)?", text):
        return "resample", _parse_count("ffmpeg", "aresample", rate[1])
    picks = r"(?:pan=(?:mono|1c)\|(?:c0|FC)=c|channelmap=(?:map=)?)(\d{1,3})"
    if channel := re.fullmatch(picks, text.replace(" ", "")):
        return "pick", int(channel[1])
    raise refuse("ffmpeg", text)


def _is_harmless_to_ffmpeg(option: str, value: str, is_output: bool) -> bool:
    if option == "-f":
        return (
            value in _LOSSLESS_CONTAINERS if is_output else not _FFMPEG_HEADERLESS.fullmatch(value)
        )
    if _FFMPEG_CODEC.fullmatch(option):
        return is_output and bool(re.fullmatch(r"copy|flac|pcm_[sf](16|24|32|64)[lb]e", value))
    harmless_values = {
        "-map": ("0:a", "0:a:0", "a:0"),
        "-sample_fmt": ("s16", "s32", "flt"),
        "-flags": ("+bitexact", "bitexact"),
        "-fflags": ("+bitexact", "bitexact"),
    }
    return value in harmless_values.get(option, ()) or bool(_FFMPEG_HARMLESS.fullmatch(option))


PROGRAMS: dict[str, Callable[[list[str]], Stage]] = {
    "cat": _parse_cat,
    "ffmpeg": _parse_ffmpeg,
    "flac": _parse_flac,
    "sox": _parse_sox,
    "sph2pipe": _parse_sph2pipe,
    "wav-copy": _parse_wav_copy,
}
"""Each parses a program's arguments, and raises InputError for any that it cannot follow."""
