"""Adds what the agents report using to the confirmed bill: their store requests, their remote reads,
and the writes that other sites sent them.

An agent reports running totals since its process began. So a lost or repeated status changes nothing, and
what is booked is the difference from the report before.
"""

from controller.core.state import PartitionRecord, SiteUsage
from controller.wire import Usage
from policies.prices import Prices

# Every controller hears every status, so only the owner of this partition books them.
USAGE_PARTITION = 0


def book_usage(progress: PartitionRecord, site: str, report: Usage, prices: Prices) -> None:
    total = progress.usage.setdefault(site, SiteUsage())
    booked = total.latest if total.latest.process == report.process else Usage(process=report.process)
    gets = max(0, report.gets - booked.gets)
    puts = max(0, report.puts - booked.puts)
    lists = max(0, report.lists - booked.lists)
    deletes = max(0, report.deletes - booked.deletes)
    bytes_read = max(0, report.bytes_read - booked.bytes_read)

    for counts in (total, booked):
        counts.gets += gets
        counts.puts += puts
        counts.lists += lists
        counts.deletes += deletes
        counts.bytes_read += bytes_read
    # The providers price a listing like a PUT, and a delete at nothing.
    total.request_cost += gets * prices.get_fees.get(site, 0.0) + (puts + lists) * prices.put_fees.get(
        site, 0.0
    )

    for source, size_bytes in report.remote_read_bytes.items():
        new_bytes = size_bytes - booked.remote_read_bytes.get(source, 0)
        if new_bytes > 0 and source in prices.storage:
            progress.confirmed.account(site).transfer += prices.read_cost(source, site, new_bytes)
            booked.remote_read_bytes[source] = size_bytes
    total.latest = booked
