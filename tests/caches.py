"""What hundreds of tests would compute alike is computed once in each process. Importing this switches that on."""

import gc
from copy import deepcopy
from functools import lru_cache

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository

from gpa.data.figures import BUILT_IN, Figure


def _cache_method(owner, name, key_of):
    """Each call gets a copy of the first result with its key. A key of None is never cached."""
    method, results = getattr(owner, name), {}

    def cached(*arguments, **named):
        if (key := key_of(*arguments, **named)) is None:
            return method(*arguments, **named)
        if key not in results:
            results[key] = method(*arguments, **named)
        return deepcopy(results[key])

    setattr(owner, name, cached)


def _packaged(repository, what):
    """Tests write config folders of their own, and may change them."""
    sources = tuple(source.full_path() for source in repository.get_sources())
    return None if any(source.startswith("file:") for source in sources) else (sources, what)


def _small_figure(figure, shrink=1):
    return (figure.path, tuple(figure.size)) if max(figure.size) <= 64 else None


_cache_method(ConfigRepository, "load_config", lambda repository, config_path: _packaged(repository, config_path))
_cache_method(
    ConfigLoaderImpl, "_compose_config_from_defaults_list", lambda _, defaults, repo: _packaged(repo, repr(defaults))
)
_cache_method(Figure, "image", _small_figure)
BUILT_IN.update({root: lru_cache(maxsize=8)(make) for root, make in BUILT_IN.items()})
gc.set_threshold(50_000)  # each full collection walks through all of torch
