"""Opens the cluster, if one is set. Dask is optional and slow to import, so it is loaded late."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from threading import Event
from typing import TYPE_CHECKING

from thetamle.core.checks import SettingError
from thetamle.daemon.config.schema import Config
from thetamle.daemon.monitoring.losses import Ledger

if TYPE_CHECKING:
    from thetamle.daemon.processing.dask_cluster import Cluster


class ClusterError(ConnectionError):
    """Workers on other machines did not do some work."""


@contextmanager
def open_cluster(
    config: Config, ledger: Ledger | None = None, stopping: Event | None = None
) -> Iterator["Cluster | None"]:
    if not config.cluster.scheduler:
        yield None
        return
    try:
        from thetamle.daemon.processing.dask_cluster import Cluster
    except ImportError as error:
        rule = f"needs the extra `cluster`, as in: pip install '.[cluster]' ({error})"
        raise SettingError("cluster.scheduler", config.cluster.scheduler, rule) from None
    with closing(Cluster(config, ledger or Ledger(), stopping or Event())) as cluster:
        yield cluster
