"""Prometheus."""

import json
from pathlib import Path
from urllib.parse import urlencode

from tests.servers.process import HOST, find_program, http_request
from tests.servers.server import Server


class Prometheus(Server):
    """It takes about 5 s to find the targets of `config_file`, so wait for a query's result."""

    def __init__(self, config_file, port=None):
        super().__init__(port)
        self.url = f"http://{HOST}:{self.port}"
        self._config_file = Path(config_file).absolute()

    def command(self):
        return [
            find_program("prometheus"),
            f"--config.file={self._config_file}",
            f"--storage.tsdb.path={self.folder / 'data'}",
            f"--web.listen-address={HOST}:{self.port}",
        ]

    def is_ready(self):
        try:
            http_request(self.port, "/-/ready")
        except OSError:
            return False
        return True

    def query(self, expression):
        """The API's `result`: `[{"metric": {label: value}, "value": [time, "number"]}]` for a vector."""
        return self.api("query", query=expression)["result"]

    def api(self, route, **parameters):
        """The `data` of `/api/v1/ROUTE`, such as `rules` or `targets`."""
        return json.loads(http_request(self.port, f"/api/v1/{route}?{urlencode(parameters)}"))["data"]
