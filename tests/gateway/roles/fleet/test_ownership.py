"""Leases and the fence, step by step on a real cluster. Each test has a partition of its own."""

import asyncio
from random import Random

import pytest

from gateway.errors import ConfigError
from gateway.roles.fleet import streams
from gateway.roles.fleet.checkpoints import Checkpoint, Checkpoints
from gateway.roles.fleet.cluster import ClusterError, ConflictError
from gateway.roles.fleet.leases import PREFIX, STREAM, Leases, quota_of


async def claimed(client, partition, renew_lease=lambda: asyncio.sleep(0, True)):
    checkpoints = Checkpoints(client, partition)
    await checkpoints.claim("someone", renew_lease)
    return checkpoints


def test_an_old_owner_can_write_no_key_even_before_the_new_one_has(cluster):
    async def story(client):
        old, neighbour = await claimed(client, 1), await claimed(client, 10)
        await old.save("bus", Checkpoint(5, b"old"))
        await old.save_position(4)
        new = await claimed(client, 1)
        for write in (old.save("bus", Checkpoint(6)), old.save("van", Checkpoint(6)), old.save_position(6)):
            with pytest.raises(ConflictError):
                await write
        assert await new.load() == (4, {"bus": Checkpoint(5, b"old")})
        await new.save("bus", Checkpoint(9, b"new"))
        await neighbour.save("car", Checkpoint(1))
        with pytest.raises(ConflictError):
            await old.save("bus", Checkpoint(6, b"old"))
        assert await (await claimed(client, 1)).load() == (4, {"bus": Checkpoint(9, b"new")})

    cluster.ask(story)


def test_a_worker_that_pauses_while_it_claims_cannot_fence_off_its_successor(cluster):
    async def story(client):
        successors = []

        async def renew_and_pause():
            successors.append(await claimed(client, 2))
            return True

        with pytest.raises(ConflictError):
            await claimed(client, 2, renew_and_pause)
        with pytest.raises(ConflictError):
            await claimed(client, 2, lambda: asyncio.sleep(0, False))
        await successors[0].save("bus", Checkpoint(1))

    cluster.ask(story)


def test_checkpoints_load_beyond_one_read(cluster):
    async def story(client):
        saved = {f"pack-{n}": Checkpoint(n, bytes([n]) * 500_000) for n in range(12)}
        checkpoints = await claimed(client, 3)
        for name, checkpoint in saved.items():
            await checkpoints.save(name, checkpoint)
        assert await (await claimed(client, 3)).load() == (0, saved)

    cluster.ask(story)


def test_a_checkpoint_larger_than_a_message_is_saved_whole_or_not_at_all(cluster):
    async def story(client):
        async def found():
            successor = await claimed(client, 5)
            return successor, (await successor.load())[1]["bus"]

        async def die_before_the_last_write(subject, *more):
            if ".pack." in subject:
                raise ClusterError("killed")
            return await put(subject, *more)

        owner, put, random = await claimed(client, 5), client.put, Random(0)
        for sequence, size in enumerate([9_000_000, 5_000_000, 100]):
            saved = Checkpoint(sequence, random.randbytes(size))
            await owner.save("bus", saved)
            owner, _ = await found()
            client.put = die_before_the_last_write
            with pytest.raises(ClusterError, match="killed"):
                await owner.save("bus", Checkpoint(99, bytes(5_000_000)))
            client.put = put
            owner, loaded = await found()
            assert loaded == saved

    cluster.ask(story)


def test_a_lease_has_one_holder_and_an_old_one_cannot_release_it(cluster):
    async def story(client):
        old, new = Leases(client, "old"), Leases(client, "new")
        assert await old.hold(4)
        assert not await new.hold(4)
        await client.put(f"{PREFIX}partition.4", b"old")  # a renewal whose answer was lost
        assert await old.hold(4)
        await client.api(f"STREAM.PURGE.{STREAM}")  # as when it expires
        assert await new.hold(4)
        await old.release(4)
        assert not await old.hold(4)
        assert await old.survey() == ({"old"}, {4})
        await new.release(4)
        assert await old.hold(4)
        assert (old.holds(4), new.holds(4)) == (True, False)

    cluster.ask(story)


def test_the_number_of_partitions_cannot_change(cluster):
    async def story(client):
        client.mapped = lambda subject: asyncio.sleep(0, f"{subject}.16")
        with pytest.raises(ConfigError, match="has 16 partitions, but its streams were created for 8"):
            await streams.prepare(client, 1)

    cluster.ask(story)


@pytest.mark.parametrize("workers", [1, 3, 5, 8, 11])
def test_quotas_are_even_and_leave_nothing_over(workers):
    names = [f"worker-{n}" for n in range(workers)]
    shares = [quota_of(name, names, 8) for name in names]
    assert sum(shares) == 8
    assert max(shares) - min(shares) <= 1
