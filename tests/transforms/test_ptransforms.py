import io
import pickle
import shutil
from dataclasses import fields, replace

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile as sf
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that

from kpfcp_core import dereverberate
from kpfcp_core.errors import InputError
from kpfcp_core.metrics import fwsnr
from tests.support import CLIPS, RATE, ROOT, find_code_blocks, read_rows
from transforms import Dereverberate, ReadAudio, ReadCorpus, Score, Simulate, Survey, Utterance
from transforms.coder import UtteranceCoder


@pytest.mark.slow
def test_transforms_match_the_library_and_pass_failures_along(pair):
    mixture, direct = pair
    expected = dereverberate(mixture, RATE, "kpfcp:3")
    score = fwsnr(direct, expected, RATE)

    def check(results):
        bad, good = sorted(results, key=lambda utterance: utterance.id)
        assert (bad.failure.stage, bad.scores) == ("network", {})
        assert np.array_equal(good.outputs["kpfcp:3"], expected)
        assert good.scores["kpfcp:3"]["fwsnr_db"] == pytest.approx(score)
        assert (set(good.scores), good.columns) == ({"observed", "gtcrn", "kpfcp:3"}, {"mine": 1})

    inputs = [
        Utterance("good", mixture, RATE, direct, columns={"mine": 1}),
        Utterance("bad", mixture * np.nan, RATE),
    ]
    with beam.Pipeline(FnApiRunner()) as pipeline:
        assert_that(
            pipeline | beam.Create(inputs) | Dereverberate("gtcrn", "kpfcp:3") | Score(), check
        )


@pytest.mark.slow
def test_the_documented_pipeline_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(CLIPS, "clean")
    _, code = find_code_blocks(ROOT / "docs/beam.md")[0]
    exec(code, {})
    gains = [x["pesq_gain"] for x in read_rows("scored", "scores") if x["method"] == "refined"]
    assert len(gains) == 3 and min(gains) > 0


def test_a_corpus_is_light_until_it_is_read_and_crosses_a_group_by_key(tmp_path, mixture):
    sf.write(buffer := io.BytesIO(), mixture[:RATE], RATE, format="wav")
    cell = {"bytes": buffer.getvalue(), "path": None}
    table = {"id": list("abc"), "audio": [cell] * 3, "reference": [cell] * 3, "n": [0, 1, 1]}
    pq.write_table(pa.table(table), tmp_path / "t.parquet", row_group_size=2)

    def mark(utterance):
        assert utterance.audio is None and len(pickle.dumps(utterance)) < 2000
        return replace(utterance, columns=utterance.columns | {"mine": utterance.id * 2})

    def check(groups):
        [(key, utterances)] = groups
        found = {x.id: (x.audio.shape, x.columns) for x in utterances}
        columns = {x: {"reference": cell, "n": 1, "mine": x * 2} for x in "bc"}
        assert (key, found) == (1, {x: ((RATE, 1), columns[x]) for x in "bc"})

    with beam.Pipeline(FnApiRunner()) as pipeline:
        light = (
            pipeline | ReadCorpus(tmp_path / "t.parquet") | beam.Filter(lambda x: x.columns["n"])
        )
        loaded = light | beam.Map(mark) | ReadAudio()
        assert light.element_type is loaded.element_type is Utterance
        assert_that(loaded | beam.GroupBy(lambda x: x.columns["n"]), check)


def test_the_registered_coder_keeps_every_field():
    coder = beam.coders.registry.get_coder(Utterance)
    values = {x.name: (x.name, np.float32(1)) for x in fields(Utterance)}
    assert isinstance(coder, UtteranceCoder)
    assert vars(coder.decode(coder.encode(Utterance(**values)))) == values


def test_a_wrong_element_is_refused_while_the_graph_is_built():
    with pytest.raises(beam.typehints.TypeCheckError):
        beam.Pipeline(FnApiRunner()) | beam.Create(["a.wav"]) | Survey()


@pytest.mark.parametrize(
    ("methods", "options", "warned"),
    [
        ([], {}, ["refined"]),
        (["kpfcp", "refined+keep_room=0.2", "refined-offline"], {}, ["refined-offline"]),
        (["refined"], {"keep_room_s": 0}, []),
    ],
)
def test_score_warns_of_a_room_that_is_kept_by_default(recwarn, methods, options, warned):
    utterances = beam.Pipeline(FnApiRunner()) | beam.Create([Utterance("a")])
    utterances | Dereverberate(*methods, **options) | beam.Reshuffle() | Score()
    messages = [str(x.message) for x in recwarn if "keep_room_s=0" in str(x.message)]
    assert [message.split()[0] for message in messages] == warned


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t60_s": [0.3, 0.5, 0.7]}, "give a set"),
        ({"takes": 0}, "takes must be a whole number"),
        ({"room_m": (5, 5)}, "room_m must be"),
        ({"noise": "nowhere"}, "no such file or folder"),
    ],
)
def test_simulate_refuses_bad_options_at_once(options, message):
    with pytest.raises(InputError, match=message):
        Simulate(**options)
