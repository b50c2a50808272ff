"""`kpfcp dereverb talk.wav -o dry.wav` does one file in this process, without starting Beam."""

from kpfcp_core.cores import count_usable_cores
from kpfcp_core.dsp.resampling import resample_blocks
from kpfcp_core.errors import InputError
from kpfcp_core.threads import allow_threads
from pipelines.job_options import JobError, ModelOptions, ScoreOptions
from pipelines.jobs.method_hint import suggest_better_method
from schemas.records import Item
from transforms import storage
from transforms.audio.encode import Encoding
from transforms.audio.extensions import get_extension, is_audio_name
from transforms.audio.preserve_format import write_in_original_format, write_with_tags
from transforms.audio.tags import is_marked
from transforms.corpora.containers.archives import is_archive_name
from transforms.stages import enter_stage
from transforms.steps.channels import add_downmix
from transforms.steps.dereverb import Analyse, Enhance
from transforms.steps.load import Load, start_utterance
from transforms.steps.method_set import MethodSet
from transforms.storage import file_cache
from transforms.storage.overlap import is_same_file


def dereverb_file(
    source: str,
    target: str,
    model: ModelOptions,
    method: str | None,
    sample_rate: int | None,
    channel: int | None,
    *,
    overwrite: bool,
    score: ScoreOptions | None,
    same: bool,
    mono: bool = False,
    loudness_lufs: float | None = None,
    threads: int | None = None,
) -> str:
    """Write `target`, in the source's own format if `same`. Return what to tell the user.

    By default there is a thread for each core.
    """
    names = () if method is None else (method,)
    method_set, load_channel = MethodSet.configure(names, **vars(model)).select_channel(channel)
    method = method_set.names[0]
    item, url = Item("", storage.normalise(source)), storage.normalise(target)
    if not storage.exists(item.source):
        raise InputError(f"no such file: {source}")
    if storage.is_folder(item.source):
        raise InputError(f"{source} is a folder, so -o must name a folder too, not {target}")
    if same and get_extension(url) != get_extension(item.source):
        raise InputError(
            f"--format same keeps the format of {source}, so {target} must end like it"
        )
    for read in filter(None, (source, model.weights, *method_set.model_files)):
        if is_same_file(storage.normalise(read), url):
            raise InputError(f"the output {target} is the input {read}: choose another name")
    if storage.exists(url) and not overwrite:
        is_file = not storage.is_folder(url) and not storage.is_special(url)
        if not (is_file and is_marked(url)):
            raise InputError(f"{target} exists: choose another name, or use --overwrite")
    score_steps = []
    if score:  # only then, since it loads SciPy
        from pipelines.jobs.quality_table import format_scores, make_score_step

        score_steps.append(make_score_step(score, model.device))
    try:
        with file_cache.enable_cache(), allow_threads(threads or count_usable_cores()):
            utterance = start_utterance(item)
            load = Load(load_channel, may_stream=True, stream_above_s=0)
            dry_steps = (Analyse(method_set), Enhance(method_set))
            array = method_set.drying.array
            steps = [load, *(add_downmix(dry_steps, array=array) if mono else dry_steps)]
            for step in (*steps, *score_steps):
                with enter_stage(step.stage):
                    utterance = step.apply(utterance)
            assert utterance.header is not None
            channels, depth = utterance.header.channels, utterance.header.depth
            rate = sample_rate or utterance.sample_rate
            encoding = Encoding("wav" if same else get_extension(url), rate, channels, depth)
            dry = utterance.outputs[method]
            blocks, level = resample_blocks(dry, utterance.sample_rate, rate, channels), None
            if loudness_lufs is not None:
                from transforms.steps.loudness import LoudnessNormaliser  # slow to import

                level = LoudnessNormaliser(loudness_lufs, utterance)
                blocks = level.normalise(blocks, rate)
            if same:
                written = write_in_original_format(item.source, url, blocks, encoding)
            else:
                written = write_with_tags(item.source, url, blocks, encoding, utterance.sample_rate)
    except InputError as error:
        raise JobError(f"{source}: {error}") from error
    if not names:
        suggest_better_method(method_set)
    gain_db = written.gain_db
    note = f", turned down by {-gain_db:.2f} dB so as not to clip" if gain_db else ""
    if level and level.gain_db:
        gain_db += level.gain_db
        note += f", at {level.loudness_lufs:.1f} LUFS after a gain of {level.gain_db:+.2f} dB"
    if remarks := utterance.header.add_notes(level.note if level else None).note:
        note += f". {remarks}"
    if utterance.meters:
        note += "\n" + format_scores(utterance.meters, method, rate, gain_db)
    return f"Wrote {target}: {written.frames / rate:.1f} s by {method}{note}"


def is_file_output(target: str, same: bool) -> bool:
    """Tell whether a name such as `x.mp3` is a file to write. It never becomes a new folder."""
    looks_like_file = is_audio_name(target) or is_archive_name(target)
    if not looks_like_file or storage.is_folder(storage.normalise(target)):
        return False
    if same and is_audio_name(target):
        return True
    raise InputError(
        f"kpfcp writes .wav and .flac files, not .{get_extension(target)}, unless --format "
        "same keeps the input's own format. For a folder, choose a name with no such ending"
    )
