"""What the shipped causal network does before the first word."""

import numpy as np
import soundfile

from kpfcp_core import dereverberate
from kpfcp_core.training.data.corpus import hold_out
from tests.support import RATE


def test_noise_that_training_never_heard_is_not_kept_as_a_studios_background(shared):
    falls_db, pause = [], slice(RATE // 8, RATE // 2)
    for path in hold_out(sorted(map(str, (shared / "data/noise/train").rglob("*.flac"))))[1]:
        noise = soundfile.read(path, frames=4 * RATE, dtype="float32")[0]
        for clip in np.split(noise, 4):
            dry = dereverberate(clip, RATE, "refined")
            falls_db.append(20 * np.log10(clip[pause].std() / dry[pause].std()))
    assert np.median(falls_db) > 10
