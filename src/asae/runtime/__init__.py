"""Files, devices and processes: what every step needs and none owns."""
