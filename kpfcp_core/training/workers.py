"""Data parallelism: extra processes that each compute the gradient of another batch."""

import time
from collections.abc import Callable
from multiprocessing.connection import Connection

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from kpfcp_core.training.processes import report_dead_worker, start_worker
from kpfcp_core.training.tasks.base import Task


class Workers:
    """Computes gradients in this process and in `count - 1` others, which pipes join to it."""

    def __init__(self, make_task: Callable[[], Task], count: int) -> None:
        self._pipes = [start_worker(_serve, make_task, worker) for worker in range(1, count)]
        self.task = make_task()
        self._worker_seconds = [0.0] * len(self._pipes)

    def compute_gradient(self, step: int) -> tuple[float, Tensor]:
        """Return the mean loss and gradient over every worker's batch."""
        parameters = parameters_to_vector(self.task.parameters).detach().cpu().numpy()
        with report_dead_worker():
            for pipe in self._pipes:
                pipe.send((step, parameters))
            loss, gradient = self.task.compute_gradient(step, 0)
            for index, pipe in enumerate(self._pipes):
                its_loss, its_gradient, self._worker_seconds[index] = pipe.recv()
                loss += its_loss
                gradient += torch.from_numpy(its_gradient).to(gradient.device)
        count = 1 + len(self._pipes)
        return loss / count, gradient / count

    def core_seconds(self) -> float:
        return time.process_time() + sum(self._worker_seconds)

    def close(self) -> None:
        for pipe in self._pipes:
            pipe.close()


def _serve(pipe: Connection, make_task: Callable[[], Task], worker: int) -> None:
    task = make_task()
    while True:
        step, parameters = pipe.recv()
        device = task.parameters[0].device
        vector_to_parameters(torch.from_numpy(parameters).to(device), task.parameters)
        loss, gradient = task.compute_gradient(step, worker)
        pipe.send((loss, gradient.cpu().numpy(), time.process_time()))
