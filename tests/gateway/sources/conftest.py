import pytest

from gateway.config.log import LogSettings
from gateway.sources.open import open_log


@pytest.fixture
def read(tmp_path):
    """Save texts or bytes as files, and read them as one log. Gives the log and its samples."""

    def read(*contents, **settings):
        paths = []
        for n, content in enumerate(contents):
            if isinstance(content, str | bytes):
                path = tmp_path / f"log{n}.csv"
                path.write_bytes(content.encode() if isinstance(content, str) else content)
                content = path
            paths.append(content)
        log = open_log(paths, LogSettings(**settings))
        return log, log.read_all()[0]

    return read
