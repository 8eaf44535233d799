"""What the power loop knows of its hardware. There is nothing to tune."""

STEP_S = 0.05
NO_LIMIT_W = 1e12


class PowerConfig:
    """Each value means what the `[[array]]` setting of the same name does."""

    def __init__(
        self,
        *,
        rated_w: float,
        bus_v: float = 48.0,
        relays: int = 0,
        converter: bool = True,
        shed_panels: bool = False,
        bus_sensor: bool = True,
        thermistor: bool = True,
        duty_steps: int = 1000,
        efficiency: float = 0.96,
        min_panel_v: float = 5.0,
        max_panel_v: float = 75.0,
        max_panel_a: float | None = None,
        min_bus_v: float | None = None,
        max_bus_v: float | None = None,
        max_bus_a: float | None = None,
        derate_c: float = 70.0,
        max_heatsink_c: float = 90.0,
        relay_dwell_s: float = 10.0,
        probe_above_limit: bool = False,
    ) -> None:
        self.rated_w = rated_w
        self.bus_v = bus_v
        self.relays = relays
        self.converter = converter
        self.shed_panels = shed_panels
        self.bus_sensor = bus_sensor
        self.thermistor = thermistor
        self.duty_steps = duty_steps
        self.efficiency = efficiency
        self.min_panel_v = min_panel_v
        self.max_panel_v = max_panel_v
        self.max_panel_a = max_panel_a or rated_w / 18
        self.min_bus_v = min_bus_v or 0.8 * bus_v
        self.max_bus_v = max_bus_v or 1.25 * bus_v
        self.max_bus_a = max_bus_a or 1.6 * rated_w / bus_v
        self.derate_c = derate_c
        self.max_heatsink_c = max_heatsink_c
        self.relay_dwell_s = relay_dwell_s
        self.probe_above_limit = probe_above_limit
        # Less current than this may be only the sensor's offset and noise.
        self.trickle_a = max(0.02, 0.003 * self.max_panel_a)
