import pytest

from gateway.config.store import StoreSettings
from gateway.store.batch import Batch
from gateway.store.store import Store


@pytest.fixture
def open_store(tmp_path):
    return lambda **settings: Store(StoreSettings(state_dir=tmp_path, **settings))


@pytest.fixture
def commit():
    def commit(store, pack="bus-7", reports=(), alerts=(), journal=(), checkpoint=None):
        batch = Batch()
        for payload in journal:
            batch.journal(pack, payload)
        batch.results(pack, reports, alerts)
        if checkpoint is not None:
            batch.checkpoint(pack, checkpoint)
        return store.commit(batch)

    return commit


@pytest.fixture
def take_all():
    def take_all(outbox):
        taken = []
        while results := outbox.peek():
            taken += [result for _, result in results]
            outbox.acknowledge()
        return taken

    return take_all
