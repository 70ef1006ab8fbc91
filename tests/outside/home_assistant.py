"""Runs Home Assistant's core and its MQTT integration, without a web server, in an environment of its own.

    python home_assistant.py FOLDER MQTT_PORT

For each line on stdin it prints one line of JSON: its devices, its entities' states and its warnings so far.
"""

import asyncio
import json
import logging
import sys
from logging.handlers import BufferingHandler

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.helpers import device_registry, entity_registry
from homeassistant.setup import async_setup_component


async def main(folder, port):
    logging.getLogger().addHandler(complaints := BufferingHandler(10**6))
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    for web_part in ("http", "file_upload", "websocket_api"):
        hass.config.components.add(web_part)
    assert await async_setup_component(hass, "mqtt", {})
    await hass.async_start()
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    flow = await hass.config_entries.flow.async_configure(
        flow["flow_id"], {"broker": "127.0.0.1", "port": port}
    )
    assert flow["type"] == "create_entry", flow
    while await asyncio.to_thread(sys.stdin.readline):
        seen = {
            "devices": [device.name for device in device_registry.async_get(hass).devices.values()],
            "registered": len(entity_registry.async_get(hass).entities),
            "states": {state.entity_id: state.state for state in hass.states.async_all()},
            "warnings": [
                record.getMessage() for record in complaints.buffer if record.levelno >= logging.WARNING
            ],
        }
        print(json.dumps(seen), flush=True)
    await hass.async_stop()


asyncio.run(main(sys.argv[1], int(sys.argv[2])))
