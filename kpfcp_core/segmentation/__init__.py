"""Finding the speech in a long recording, and cutting it into segments.

`activity.py` runs a detector (`silero.py` or `surveyor.py`) along the recording, and `cutting.py`
chooses the segments from what it heard.
"""
