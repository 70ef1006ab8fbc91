import pytest

from gateway.roles.fleet.cluster import ClusterError
from gateway.roles.fleet.streams import prepare
from tests.fleet import Cluster
from tests.servers import wait_for


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """With its streams and buckets."""

    def prepared():
        try:
            return cluster.ask(lambda client: prepare(client, 1))
        except ClusterError:
            return False

    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        wait_for(prepared, "the nodes to elect a leader")
        yield cluster
