"""The surveyor as a detector of speech. It comes with kpfcp, but it takes much music for speech."""

import numpy as np
from scipy.special import expit

from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.networks.surveyor.features import STEP, compute_step_powers, extract_features
from kpfcp_core.networks.surveyor.model import forward
from kpfcp_core.segmentation.silero import FRAME
from kpfcp_core.weights.surveyor import load_surveyor

_LOGIT_OFFSET = 3.0  # it is readier than Silero to hear speech, and both meet the same thresholds


def detect(weights: bytes, clips: Samples) -> RealArray:
    """Map (clips, samples) to the probability of speech in each frame, as (clips, frames)."""
    tensors, logits = load_surveyor(weights), []
    for clip in clips:
        powers = compute_step_powers(clip)[None]
        logits.append(forward(np, tensors, extract_features(clip)[None], powers).speech_logit[0])
    return np.repeat(expit(np.stack(logits) - _LOGIT_OFFSET), STEP // FRAME, 1)
