"""The processes that share a job, and what they exchange. A team of one exchanges nothing."""

import logging
import re
import socket
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, groupby
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from gpa.devices import choose_device
from gpa.errors import UserError, first_line

T = TypeVar("T")
_BUCKET = 1 << 25  # numbers in one message
GLOO_REMEDY = (
    "Gloo uses the address that each machine's name resolves to, which is often loopback. Set GLOO_SOCKET_IFNAME to "
    "the network that joins the machines; `ip address` lists them."
)


class TeamBroken(UserError):
    """A consequence of another process's failure, which has the cause."""


@dataclass(frozen=True)
class Team:
    """The processes of a job. The main one alone reads and writes the run's folder, so machines need not share it."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def device(self, name: str) -> torch.device:
        device = choose_device(name)
        if device.type != "cuda" or self.size == 1:
            return device
        if ":" in name:
            raise UserError(f"device={name} cannot serve {self.size} processes. Choose GPUs with CUDA_VISIBLE_DEVICES.")
        # SLURM can show each task only its own GPU.
        torch.cuda.set_device(index := self.local_rank % (visible := torch.cuda.device_count()))
        places = self.gather((socket.gethostname(), str(torch.cuda.get_device_properties(index).uuid), visible))
        _check_places(places)
        return torch.device("cuda", index)

    def share(self, count: int) -> range:
        """This process's part of `count` items. Parts follow each other in the order of the ranks."""
        return range(self.rank * count // self.size, (self.rank + 1) * count // self.size)

    def gather(self, value: T) -> list[T]:
        """Every process's value, by rank. It travels between the hosts, and does not wait for a GPU."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            with _contact():
                dist.all_gather_object(values, value)
        return values

    def all_reduce(self, tensors: Iterable[Tensor]) -> None:
        """Replace each tensor with its sum over the processes. They must have one dtype and device."""
        self._exchange(tensors, dist.all_reduce)

    def broadcast(self, tensors: Iterable[Tensor]) -> None:
        """Replace each tensor with the main process's."""
        self._exchange(tensors, lambda flat: dist.broadcast(flat, 0))

    @torch.no_grad()
    def _exchange(self, tensors: Iterable[Tensor], collective: Callable[[Tensor], Any]) -> None:
        for bucket in _buckets(list(tensors)) if self.size > 1 else ():
            flat = torch.cat([x.reshape(-1) for x in bucket])
            with _contact():
                collective(flat)
            for tensor, part in zip(bucket, flat.split([x.numel() for x in bucket]), strict=True):
                tensor.copy_(part.view(tensor.shape))


ALONE = Team()


def _buckets(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    starts = accumulate((x.numel() for x in tensors), initial=0)
    return (list(bucket) for _, bucket in groupby(tensors, lambda x: (next(starts) // _BUCKET, x.dtype)))


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        raise TeamBroken(
            f"Another process has stopped or cannot be reached ({_cause(error)}). {network_remedy(error)} "
            "The same command resumes a run from its last checkpoint."
        ) from error


def _cause(error: Exception) -> str:
    """The error's first line, and the reason that NCCL puts at its end."""
    reason = " ".join(str(error).partition("Last error:")[2].split("Exception raised from")[0].split())
    return f"{first_line(error)}; last error: {reason[:400]}" if reason else first_line(error)


def network_remedy(error: Exception) -> str:
    """What to try after an exchange between processes has failed."""
    if "nccl" in str(error).lower():
        return "NCCL_DEBUG=INFO makes NCCL say more, and NCCL_SOCKET_IFNAME chooses its network."
    if re.search(r"connectFullMesh|Unable to find (address|interface)|Unable to resolve|gloo.*connect\b", str(error)):
        return GLOO_REMEDY
    return "Its own output has the cause."


def _check_places(places: list[tuple[str, str, int]]) -> None:
    """Look over each process's host, the identity of its GPU, and how many GPUs it sees."""
    for (host, _), count in Counter(place[:2] for place in places).items():
        if count > 1:
            raise UserError(
                f"{count} processes would share one GPU of {host}, which NCCL refuses. Start one process for each GPU, "
                "as with srun --ntasks-per-node=N --gpus-per-node=N."
            )
    if any(count > 1 for count in Counter(host for host, _, visible in places if visible == 1).values()):
        logging.getLogger(__name__).warning(
            "warning: each process sees only its own GPU, as under --gpus-per-task=1, and NCCL may fail to connect "
            "them. If it does, ask for --gpus-per-node instead."
        )
