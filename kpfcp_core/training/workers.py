"""Extra processes that each compute the gradient of another batch."""

from __future__ import annotations

import contextlib
import multiprocessing
import signal
import time
from collections.abc import Callable
from multiprocessing.connection import Connection

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from kpfcp_core.training.learner import Learner
from kpfcp_core.training.scene_learner import SceneLearner

AnyLearner = Learner | SceneLearner


class Workers:
    """This process and `count - 1` helpers, joined by pipes."""

    def __init__(self, make_learner: Callable[[], AnyLearner], count: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipes: list[Connection] = []
        for worker in range(1, count):
            ours, theirs = context.Pipe()
            context.Process(target=_serve, args=(make_learner, worker, theirs), daemon=True).start()
            theirs.close()
            self._pipes.append(ours)
        self.learner = make_learner()
        self._helper_seconds = [0.0] * len(self._pipes)

    def gradient(self, step: int) -> tuple[float, Tensor]:
        """The mean loss and flat gradient over every worker's batch."""
        parameters = parameters_to_vector(self.learner.parameters).detach().cpu().numpy()
        try:
            for pipe in self._pipes:
                pipe.send((step, parameters))
            loss, gradient = self.learner.gradient(step, 0)
            for index, pipe in enumerate(self._pipes):
                its_loss, its_gradient, self._helper_seconds[index] = pipe.recv()
                loss += its_loss
                gradient += torch.from_numpy(its_gradient).to(gradient.device)
        except (EOFError, ConnectionError) as error:
            raise ChildProcessError("a training worker died; the same command resumes") from error
        count = 1 + len(self._pipes)
        return loss / count, gradient / count

    def core_seconds(self) -> float:
        return time.process_time() + sum(self._helper_seconds)

    def close(self) -> None:
        for pipe in self._pipes:
            pipe.close()


def _serve(make_learner: Callable[[], AnyLearner], worker: int, pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    learner = make_learner()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            step, parameters = pipe.recv()
            device = learner.parameters[0].device
            vector_to_parameters(torch.from_numpy(parameters).to(device), learner.parameters)
            loss, gradient = learner.gradient(step, worker)
            pipe.send((loss, gradient.cpu().numpy(), time.process_time()))
