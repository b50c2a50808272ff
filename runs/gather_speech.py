"""Gather the speech that the model card lists into one folder: gather_speech.py DATA OUT.

It needs ffmpeg, and Debian's asterisk-core-sounds-{it,ru}-g722 and festvox-ru.
"""

import shutil
import subprocess
import sys
from pathlib import Path

ASTERISK = Path("/usr/share/asterisk/sounds")
FESTVOX = Path("/usr/share/festival/voices/russian/msu_ru_nsh_clunits/wav")
G722_BYTES_A_SECOND = 8000

data, out = map(Path, sys.argv[1:])
for name in ("mssnsd", "librispeech", "arctic", "vctk", "emodb"):
    shutil.copytree(data / "speech/train" / name, out / name, copy_function=shutil.copyfile)
(out / "festvox").mkdir()
for path in sorted(FESTVOX.glob("*.wav"))[:120]:
    shutil.copyfile(path, out / "festvox" / path.name)
for voice in ("it_IT_m_Carlo", "ru_RU_f_IvrvoiceRU"):
    (out / voice).mkdir()
    prompts = [path.read_bytes() for path in sorted((ASTERISK / voice).glob("*.g722"))]
    joined = b"".join(prompt for prompt in prompts if len(prompt) > 2 * G722_BYTES_A_SECOND)
    cut = ["-t", "900", "-f", "segment", "-segment_time", "15", str(out / voice / "%03d.wav")]
    subprocess.run(
        ["ffmpeg", "-v", "error", "-f", "g722", "-i", "-", *cut], input=joined, check=True
    )
