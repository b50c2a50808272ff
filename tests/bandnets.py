"""Small BandNets with random weights, for what must hold whatever the weights."""

import functools
from dataclasses import replace

import numpy as np

from kpfcp_core.networks.bandnet.design import BandNetConfig
from kpfcp_core.networks.shapes import bandnet_shapes
from kpfcp_core.weights import SHIPPED, BandWeights, load_weights

WITHOUT_BANDNET = SHIPPED.with_name("retired-1.safetensors")


def _random(design, spread):
    rng = np.random.default_rng(0)
    shapes = bandnet_shapes(design).items()
    return BandWeights(design, {k: rng.normal(0, spread, x).astype("f2") for k, x in shapes})


@functools.cache
def random_bandnets(spread=0.1):
    """With a spread of 0, they halve their input."""
    causal, offline = (_random(BandNetConfig(16, 1, offline=x), spread) for x in (False, True))
    return replace(load_weights(), refiner={}, bandnet=causal, bandnet_offline=offline)
