"""What the S3 API counts. The labels come from fixed lists, never from a request."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from controller.agent.api.s3.errors import S3Error
from controller.agent.api.s3.routing import ROUTES

NO_CALL = "none"  # for a request that was refused before its call was known
_RESULTS = ("ok", "client_error", "denied", "not_implemented", "unavailable", "internal_error")
_RESULTS_BY_STATUS = {403: "denied", 500: "internal_error", 501: "not_implemented", 503: "unavailable"}
_BUCKETS_SECONDS = (0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)


class S3Metrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        requests = Counter(
            "dynrep_agent_s3_requests", "Requests to the S3 API.", ["call", "result"], registry=registry
        )
        seconds = Histogram(
            "dynrep_agent_s3_request_seconds",
            "How long requests to the S3 API took, with their bodies.",
            ["call"],
            buckets=_BUCKETS_SECONDS,
            registry=registry,
        )
        self.uploads = Gauge(
            "dynrep_agent_s3_open_uploads", "Multipart uploads in progress.", registry=registry
        )
        self.abandoned = Counter(
            "dynrep_agent_s3_abandoned_uploads",
            "Multipart uploads aborted for lying idle.",
            registry=registry,
        )
        calls = [NO_CALL, *(route.name for routes in ROUTES.values() for route in routes)]
        self._requests = {
            (call, result): requests.labels(call, result) for call in calls for result in _RESULTS
        }
        self._seconds = {call: seconds.labels(call) for call in calls}

    def count(self, call: str, error: S3Error | None, seconds: float) -> None:
        result = "ok" if error is None else _RESULTS_BY_STATUS.get(error.status, "client_error")
        self._requests[call, result].inc()
        self._seconds[call].observe(seconds)
