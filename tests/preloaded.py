"""What the server behind `tests.forked` loads once, for all its children."""

import influxdb_client  # noqa: F401
import pytest  # noqa: F401

import gateway.cli.services
import gateway.roles.fleet.worker
import gateway.roles.services  # noqa: F401
from gateway.config.model import Config
from gateway.pack.stages import WHOLE
from gateway.service.process import warm_up

warm_up(Config(), WHOLE)
