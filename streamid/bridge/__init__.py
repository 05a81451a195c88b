"""`streamid bridge`: from PMUs that speak IEEE C37.118 to MQTT. See docs/reference/bridge.md."""
