"""The spool, and the calls by which sites send each other writes, over the fakes' network."""

from controller.agent.stores.base import StoreError


class MemorySpool:
    def __init__(self, site, network):
        self.contents = {}  # by tag
        self.begun = {}
        self._site = site
        self._network = network

    async def _pause(self, step):
        await self._network.pause(f"{self._site} spool {step}")

    async def add(self, tag, chunks):
        content = b"".join([chunk async for chunk in chunks])
        await self._pause("add")
        self.contents[tag] = content

    async def begin(self, write):
        await self._pause("begin")
        self.begun[write.tag] = write
        await self._pause("begun")

    async def read(self, tag):
        await self._pause("read")
        if tag not in self.contents:
            raise StoreError("No such file or directory")
        yield self.contents[tag]

    async def remove(self, tag):
        await self._pause("clear")
        self.begun.pop(tag, None)
        self.contents.pop(tag, None)

    async def load(self):
        self.contents = {tag: self.contents[tag] for tag in self.begun}
        return list(self.begun.values())


class FakeWritePeers:
    """The bytes cross first. The work then runs at the other site, by `Network.run_at`."""

    def __init__(self, network):
        self._network = network

    async def ready(self, site, name):
        return await self._network.run_at(site, "ready", name, lambda at: at.spreader.keeper.ready(name))

    async def keep(self, site, write, chunks):
        sent = await _crossed(chunks)
        return await self._network.run_at(
            site, "keep", write.name, lambda at: at.spreader.keeper.keep(write, sent)
        )

    async def keep_delete(self, site, delete):
        await self._network.run_at(
            site, "delete", delete.object, lambda at: at.spreader.keeper.keep_delete(delete)
        )

    async def pass_on(self, site, order, chunks, details):
        sent = await _crossed(chunks)
        return await self._network.run_at(
            site, "write", order.name, lambda at: at.writes.take_over(order, sent, details)
        )


async def _crossed(chunks):
    content = b"".join([chunk async for chunk in chunks])

    async def again():
        yield content

    return again()
