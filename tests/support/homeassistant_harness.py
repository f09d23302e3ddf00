"""Runs in Home Assistant's own Python: its core, MQTT integration and automations, with no web server.

Arguments: the config folder and the broker's port. Each line on stdin is null or an action to call, as JSON; each
is answered with the entities, the notifications sent so far, and whatever was logged as a warning or worse.
"""

import asyncio
import json
import logging
import sys
from logging.handlers import BufferingHandler
from types import MappingProxyType

from homeassistant import bootstrap, config, config_entries, core, loader, setup


async def start(folder, port):
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update({"http", "file_upload", "websocket_api"})  # as if loaded
    broker = config_entries.ConfigEntry(
        domain="mqtt",
        title="test",
        source="user",
        version=2,
        minor_version=1,
        data={"broker": "127.0.0.1", "port": port, "protocol": "5"},
        options={},
        unique_id=None,
        discovery_keys=MappingProxyType({}),
        subentries_data=None,
    )
    await hass.config_entries.async_add(broker)
    assert await setup.async_setup_component(hass, "automation", await config.async_hass_config_yaml(hass))
    await hass.async_start()
    return hass


async def serve(folder, port):
    complaints, notifications = BufferingHandler(capacity=1000), []
    logging.basicConfig(level=logging.WARNING, handlers=[complaints])
    hass = await start(folder, port)
    hass.services.async_register("notify", "notify", lambda call: notifications.append(dict(call.data)))
    while line := await asyncio.to_thread(sys.stdin.readline):
        if call := json.loads(line):
            await hass.services.async_call(*call, blocking=True)
        answer = {
            "entities": {
                state.entity_id: {"state": state.state, **state.attributes} for state in hass.states.async_all()
            },
            "notifications": notifications,
            "complaints": [complaints.format(record) for record in complaints.buffer],
        }
        print(json.dumps(answer, default=str), flush=True)
    await hass.async_stop()


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1], int(sys.argv[2])))
