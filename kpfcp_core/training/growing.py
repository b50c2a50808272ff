"""Starts a BandNet from trained weights, which may be those of a smaller or a causal one."""

from __future__ import annotations

import torch

from kpfcp_core.errors import InputError
from kpfcp_core.networks.bandnet.design import Design
from kpfcp_core.networks.bandnet.model import BandNet
from kpfcp_core.weights import BandWeights, Weights


def bandnet_for(design: Design, base: Weights) -> BandWeights | None:
    """The network in `base` that a run of this design goes on from."""
    return (design.offline and base.bandnet_offline) or base.bandnet


def starting_point(design: Design, base: Weights | None) -> BandWeights | None:
    """`bandnet_for`, if it can grow into this design."""
    start = bandnet_for(design, base) if base else None
    if start:
        old = start.design
        if (old.width, old.stride) != (design.width, design.stride) or old.blocks > design.blocks:
            raise InputError(
                f"the weights' BandNet has --width {old.width} --stride {old.stride} --blocks "
                f"{old.blocks}. Only blocks can be added: leave out --weights to start afresh"
            )
    return start


def grown(design: Design, base: Weights | None) -> BandNet:
    """New blocks, and a new direction in time, start by adding nothing to what was learnt."""
    network, start = BandNet(design), starting_point(design, base)
    own = network.state_dict()
    for name, value in start.tensors.items() if start else []:
        own[name].zero_()[..., : value.shape[-1]] = torch.tensor(value)
    if start and start.design.offline != design.offline:  # the last candidate is another frame
        own["output.weight"][-2:] = own["output.bias"][-2:] = own["encode.weight"][:, -2:] = 0
        for layer in network.split:
            layer.state_dict()["weight"].unflatten(1, (-1, 16))[..., -2:] = 0
    return network
