"""Turn a BandNet run's checkpoint into weights: last_step.py RUN OUT.

The run's own weights.safetensors holds its best step on validation, which is an early one while
the learning rate is high. This takes the moving average at the last step.
"""

import sys
from dataclasses import replace
from pathlib import Path

from kpfcp_core.networks.bandnet.model import BandNet
from kpfcp_core.training.loop import CHECKPOINT_FILE, WEIGHTS_FILE
from kpfcp_core.weights import load_weights
from kpfcp_core.weights.container import select_prefixed, unpack

run, out = map(Path, sys.argv[1:])
best = load_weights(run / WEIGHTS_FILE)
stored, metadata = unpack("checkpoint", (run / CHECKPOINT_FILE).read_bytes())
field, progress = metadata["run"]["network"].replace("-", "_"), metadata["progress"]
bandnet = best.bandnets[field]
names = [name for name, _ in BandNet(bandnet.design).named_parameters()]
averages = {name: stored[f"optimiser.{k}.average"] for k, name in enumerate(names)}
bandnet = replace(bandnet, tensors=select_prefixed("network.", stored) | averages)
*earlier, record = best.training[field]
record |= {
    "steps": progress["step"],
    "core_hours": round(progress["core_seconds"] / 3600, 3),
    "valid_loss": round(progress["valid_loss"], 4),
}
training = best.training | {field: [*earlier, record]}
out.write_bytes(replace(best, training=training, **{field: bandnet}).to_bytes())
print(f"{field}: {record['steps']} steps, {record['core_hours']} core-hours")
