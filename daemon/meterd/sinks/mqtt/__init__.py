"""The MQTT sink, with Home Assistant's discovery."""
