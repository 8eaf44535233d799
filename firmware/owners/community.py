"""The owners of one site. Each step is `request`, then `allot`, and afterwards `settle`."""

import threading
from collections.abc import Mapping, Sequence
from datetime import date, datetime, tzinfo

from drivers.errors import FairsunError, suggestion
from drivers.hal import Finding
from firmware.forecast.forecaster import Forecaster
from firmware.owners import curtailment, rationing
from firmware.owners.account import Account, Override
from firmware.owners.commands import Command, Drive, Preferences
from firmware.owners.estimates import Estimator, known
from firmware.owners.import_outlook import ImportOutlook
from firmware.owners.matching import LoanMatcher
from firmware.owners.policies import check_policy
from firmware.owners.primitives import resolve_requests, uwh_per_w
from firmware.owners.report import owner_status
from firmware.owners.roster import Roster
from firmware.owners.runner import PolicyRunner
from firmware.owners.saved import decode_choices, decode_state, encode_choices
from firmware.owners.settings import OwnerSettings, SharingSettings
from firmware.owners.settlement import Step, settle
from firmware.owners.status import OwnerStatus
from firmware.owners.storage import NO_BATTERY, Storage
from firmware.owners.values import BatterySpec, Conditions, ImportLimit, Limits, Measured, Plan
from firmware.tariffs.tariff import Tariff
from firmware.values.flows import OwnerFlows, Settlement
from firmware.values.slots import SLOT_S
from firmware.values.split import apportion

SOLE_OWNER = "site"

# Seconds that the clock must stay on an earlier day before shares go back to that day. Shorter, and
# a Pi that boots with its clock behind brings a leaver back; longer, and a clock that was wrongly
# ahead keeps the wrong owners.
_CLOCK_BEHIND_S = 6 * 3600.0
# The longest step, in seconds, that the forecaster learns from. Longer, and the mean over an outage
# shows sun at night; under an hour, and studies of hourly data learn nothing.
_LONGEST_TRAINING_STEP_S = 2 * 3600.0


class Community:
    """The virtual systems of all owners, mapped onto one physical array and battery."""

    def __init__(
        self,
        owners: Sequence[OwnerSettings],
        sharing: SharingSettings,
        *,
        battery: BatterySpec | None,
        tariff: Tariff,
        zone: tzinfo,
        forecaster: Forecaster | None = None,
        has_loads: bool = True,
        import_limit_w: float | None = None,
    ) -> None:
        """Without owners there is a single one, on `solo`, or on `export` if no load is seen.

        `import_limit_w` is for planning. What holds in a step is given to `allot`.
        """
        default_owner = OwnerSettings(name=SOLE_OWNER, policy="solo" if has_loads else "export")
        self._roster = Roster(owners, default_owner)
        self._sharing = sharing
        self._zone = zone
        self._forecaster = forecaster
        self._storage = Storage(battery or NO_BATTERY)
        self._imports = ImportOutlook(import_limit_w)
        self._policies = PolicyRunner(tariff, self._storage, forecaster, self._imports)
        self._max_discharge_w = 0.0  # in the step in progress
        self._estimator = Estimator()
        self._matcher = LoanMatcher((), equal=True)
        self._present: list[Account] = []  # empty until `_refresh_owners` has run
        self._leavers: list[Account] = []
        self._solar_shares: list[float] = []
        self._dated: tuple[int, date] | None = None  # the newest quarter-hour, and its local date
        self._behind_s = 0.0
        self._now_s = 0.0
        self._step: Step | None = None
        self._last: tuple[Settlement, float] | None = None
        self._submitting = threading.Lock()

    @property
    def day(self) -> date | None:
        """The local date whose shares are in force."""
        return self._roster.day

    def request(self, conditions: Conditions) -> float:
        """Run every policy, match loans, and return the watts to export; negative is import.

        The owners' grid flows are summed into one (AutoShare, eq. 9; vSolar, eq. 8).
        """
        self._now_s = conditions.now_s
        self._refresh_owners(self._today(conditions.utc_s, conditions.step_s))
        per_w = uwh_per_w(conditions.step_s)
        available_w = known(conditions.available_w)
        # Not knowing the sun, the battery holds still: it might be charging from the grid.
        battery = None if available_w is None else conditions.battery
        solar_w = self._estimator.last_solar_w if available_w is None else max(available_w, 0.0)
        demands = self._estimator.demands(conditions.demands_w, known(conditions.load_w))
        solar = apportion(round(solar_w * per_w), self._solar_shares)
        used = demands.energies(per_w)[0]
        if conditions.available_ceiling_w > solar_w:  # or a battery would drain beside unused sun
            ceiling = round(conditions.available_ceiling_w * per_w)
            solar = curtailment.cover_from_hidden_sun(
                solar, used, [0] * len(used), ceiling, self._solar_shares
            )
        battery_limits_w = self._storage.power_limits_w(battery)
        self._max_discharge_w = battery_limits_w[1] if battery_limits_w else 0.0
        positions, alone = self._policies.collect_requests(
            conditions, solar, used, battery_limits_w
        )
        resolve_requests(positions, per_w, self._matcher, grid_charging=self._sharing.grid_charging)
        declined = curtailment.decline_export(positions)
        self._step = Step(
            conditions.utc_s,
            conditions.step_s,
            positions,
            alone,
            self._solar_shares,
            declined,
            self._sharing.guarantee,
        )
        return sum([each.solar + each.battery - each.demand for each in positions]) / per_w

    def allot(
        self,
        export_limit_w: float | None = None,
        generation_limit_w: float | None = None,
        import_limit: ImportLimit | None = None,
    ) -> Plan:
        """Return the commands for the hardware, with the requests cut to fit the limits.

        The virtual batteries' flows are summed into one (AutoShare, eqs. 7 and 8; vSolar, eqs. 6
        and 7). Where limits conflict, those on export and generation win.
        """
        step = self._step_in_progress()
        per_w = uwh_per_w(step.step_s)
        over = unmet = 0
        if import_limit:
            over, unmet = self._ration(step, import_limit, per_w)
            self._imports.note(step.utc_s, step.step_s, import_limit.power_w, binds=over > 0)
        demand, solar, battery, curtailed = step.totals()
        limits = Limits(export_limit_w, generation_limit_w)
        step.alone.allot(limits, per_w)
        excess = limits.excess(solar + battery, demand, per_w)
        if excess > 0:
            step.limited = True
            curtailment.apply_limit(step.positions, excess)
            demand, solar, battery, curtailed = step.totals()
        charging = sum([each.grid_charge for each in step.positions]) if import_limit else 0
        return Plan(
            battery_w=battery / per_w,
            solar_w=solar / per_w,
            curtailed_w=curtailed / per_w,
            export_w=(solar + battery - demand) / per_w,
            limited=step.limited,
            declined_w=step.declined / per_w,
            grid_charging_w=charging / per_w,
            import_limited=over > 0,
            unmet_import_w=unmet / per_w,
        )

    def settle(self, measured: Measured) -> Settlement:
        """Book what really happened since the last `request`."""
        step = self._step_in_progress()
        asked_w = sum([each.battery for each in step.positions]) / uwh_per_w(step.step_s)
        reading = self._estimator.site(measured, asked_w, self._storage.spec is not NO_BATTERY)
        settlement = settle(step, measured, reading, self._storage, self._matcher)
        self._learn(step.utc_s, measured, settlement)
        while self._leavers:
            account = self._leavers.pop()
            settlement.owners[account.name] = OwnerFlows(adjustment_uwh=account.unbooked_uwh)
            settlement.stored_uwh[account.name] = account.unbooked_uwh = 0
        if measured.elapsed_s:
            self._last = settlement, measured.elapsed_s
        return settlement

    def status(self) -> list[OwnerStatus]:
        return [owner_status(each, self._now_s, self._last) for each in self._policies.all]

    def health(self) -> list[Finding]:
        faults = {
            each.choices.policy: fault for each in self._policies.all if (fault := each.fault)
        }
        return [
            Finding(
                f"policy {name}",
                "warning",
                f"`solo` stands in for `{name}`, because {fault}.",
                "Mend the plug-in, or choose another policy.",
            )
            for name, fault in faults.items()
        ]

    def submit(self, owner: str, command: Command, now_s: float) -> None:
        """Take an owner's command, from any thread. It acts from the next step."""
        account = self._roster.accounts.get(owner)
        if account is None:
            names = list(self._roster.accounts)
            raise FairsunError(f"There is no owner `{owner}`. {suggestion(owner, names)}")
        if isinstance(command, Preferences):
            if isinstance(command.policy, str):
                check_policy(command.policy)
            with self._submitting:
                account.choices = account.choices.updated(command)
                account.has_chosen = True
        elif isinstance(command, Drive):
            account.override = Override(command.request(), now_s + command.duration_s)
        else:
            account.override = None

    def reconfigure(self, owners: Sequence[OwnerSettings], sharing: SharingSettings) -> None:
        """Take an edited site file, from the next `request` on."""
        with self._submitting:
            self._roster.configure(owners)
        self._sharing = sharing
        self._present = []

    def save(self) -> bytes:
        """Return the state to store, without `drive` commands: they must not outlive a restart."""
        return self._roster.save(self._estimator.usual_common_w, self._estimator.usual_w)

    def restore(self, data: bytes, *, keep_stored: bool = False) -> None:
        """Take up saved state. `keep_stored` is for state that is read after the run began.

        Stored energy, and any choice made since the start, then stay as they are.
        """
        saved = decode_state(data)
        with self._submitting:
            self._roster.restore(saved, keep_stored=keep_stored)
        self._estimator.usual_common_w = saved.usual_common_w
        self._estimator.usual_w |= saved.usual_by_meter_w()
        self._present = []

    def save_choices(self) -> bytes:
        """Return the owners' choices alone, from any thread."""
        with self._submitting:
            return encode_choices(list(self._roster.accounts.values()))

    def restore_choices(self, data: bytes, *, only_unchanged: bool = False) -> None:
        """Take up saved choices. `only_unchanged` spares owners who have chosen since the start."""
        saved = decode_choices(data)
        with self._submitting:
            self._roster.restore_choices(saved, only_unchanged=only_unchanged)

    def set_stored(self, stored_uwh: Mapping[str, int]) -> None:
        """Begin a replay of the past from this stored energy, which the ledger already has."""
        for account in self._roster.accounts.values():
            account.stored_uwh = account.unbooked_uwh = 0
        self._roster.day = None
        self.shift_stored(stored_uwh)

    def shift_stored(self, changes_uwh: Mapping[str, int]) -> None:
        """Add changes that the ledger has already booked. Call it between steps.

        The next step books the adjustments that bring each account back within its capacity.
        """
        for name, change_uwh in changes_uwh.items():
            self._roster.named(name).stored_uwh += change_uwh
        self._present = []

    def _ration(self, step: Step, limit: ImportLimit, per_w: float) -> tuple[int, int]:
        """Cut the owners' import. Return the uWh by which it was over, and by which it still is."""
        positions = step.positions
        charging = sum([each.grid_charge for each in positions])
        if charging > limit.grid_charging_w * per_w:
            rationing.cut_grid_charging(positions, charging - int(limit.grid_charging_w * per_w))
        if limit.power_w is None:
            return 0, 0
        demand, solar, battery, _ = step.totals()
        least = demand - solar - round(limit.power_w * per_w)
        if least > 0 and step.declined:
            restored = rationing.restore_declined(positions, least)
            step.declined, least = step.declined - restored, least - restored
        if limit.least_battery_w is not None:
            least = round(limit.least_battery_w * per_w)
        if (over := least - battery) <= 0:
            return 0, 0
        if unmet := over - rationing.cut_grid_charging(positions, over):
            most = int(self._max_discharge_w * per_w)
            unmet = rationing.supply_homes(positions, unmet, self._storage, most)
            step.alone.supply_homes(positions)
        return over, unmet

    def _step_in_progress(self) -> Step:
        if self._step is None:
            raise RuntimeError("`request` must come first")
        return self._step

    def _today(self, utc_s: float, step_s: float) -> date:
        """Return the local date whose shares apply, ignoring a clock that is briefly behind."""
        slot = int(utc_s // SLOT_S)
        if self._dated is None or self._dated[0] != slot:
            self._dated = slot, datetime.fromtimestamp(utc_s, self._zone).date()
        day, latest = self._dated[1], self._roster.day
        if latest is None or day >= latest:
            self._behind_s = 0.0
            return day
        self._behind_s += step_s
        return day if self._behind_s > _CLOCK_BEHIND_S else latest

    def _refresh_owners(self, day: date) -> None:
        """Bring shares and policies up to date, if the day, the file or a choice has changed."""
        if day != self._roster.day or not self._present:
            self._present, absent = self._roster.on(day)
            self._solar_shares = [account.solar_share for account in self._present]
            self._matcher = LoanMatcher(self._present, equal=self._sharing.matching == "equal")
            self._storage.set_owners(self._present, absent)
            self._estimator.set_owners(self._present, self._roster.unpaid_meters)
            self._leavers = [account for account in absent if account.unbooked_uwh]
        elif not self._policies.outdated():
            return
        self._policies.set_owners(self._present, day, grid_charging=self._sharing.grid_charging)

    def _learn(self, utc_s: float, measured: Measured, settlement: Settlement) -> None:
        """Train the forecaster, but not on an estimate, a curtailed array or an empty home."""
        if self._forecaster is None or not 0 < measured.elapsed_s <= _LONGEST_TRAINING_STEP_S:
            return
        per_w = uwh_per_w(measured.elapsed_s)
        unusual = settlement.estimated_owners.union(
            [each.account.name for each in self._policies.all if each.away]
        )
        demands_w = {
            name: None if name in unusual else flows.demand_uwh / per_w
            for name, flows in settlement.owners.items()
        }
        available_w = None if measured.available_is_floor else measured.available_w
        self._forecaster.observe(utc_s, measured.elapsed_s, available_w, demands_w)
