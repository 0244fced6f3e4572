"""Arming: nothing stimulates or triggers but within limits, and while the host is in touch.

Hardware holds the enable pin high until the lease ends, so Python need only be in time to renew it.
The host renews by sending back a time that the board gave it. So a message that has waited in a
queue, or comes from a host that no longer hears the board, buys nothing.
"""

from micropython import const

from . import codec, service, wire
from . import codec_safety as safety
from .channel import NOTHING_TO_DO
from .checks import Refusal
from .guard import CLOCK_HZ, find_stimulator

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .core import Relay
    from .stimulators import Stimulators

_LEASE_US = const(440000)
_EARLY_US = const(1000)  # Python gives up just before the pin does, and so never raises it again
_POLL_US = const(50000)
_PIN_US = const(400)  # for the enable pin to follow
_REPEAT_US = const(1000000)
_MAX_WAITING = const(16)
_READ_STATUS = b"\x43\x00\x00\x00\x00"


class Service(service.Service):
    decoders = safety.COMMANDS

    def __init__(self, relay: "Relay") -> None:
        super().__init__(relay)
        self.handlers = {
            safety.ARM_STIMULATION: self._arm_stimulation,
            safety.ARM_TRIGGER: self._arm_trigger,
            safety.RENEW_LEASE: self._renew,
            safety.DISARM: lambda *_: self.disarm("the host asked for it"),
            safety.STIMULATE: self._stimulate,
            safety.STOP_STIMULATION: self._stop,
            safety.GET_SAFETY: self._state,
            safety.TRIGGER: self._trigger,
            safety.ACT_BY: self._act_by,
        }
        self._limits: safety.ArmStimulation | None = None
        self._trigger_limits: safety.ArmTrigger | None = None
        self._stimulators: Stimulators | None = None
        self._owner: object = None  # the link that armed; None while disarmed
        self._cause = self._refused = ""
        self._until_us = self._poll_us = self._refused_us = self._trigger_free_us = 0
        self._status = self._lost = 0
        self._deadline_us: int | None = None
        self._pin_was_low = False  # as the chip saw it, before it was last raised

    def disarm(self, cause: str) -> None:
        if not self._owner:
            return
        self.relay.board.enable(0)
        self._owner = self._limits = self._trigger_limits = None
        self._cause, self.relay.is_armed = cause, False
        self._status &= 0xF0
        if self._stimulators:
            self._stimulators.stop()
        self._note("disarmed: " + cause)

    def refusal(self, reason: str) -> Refusal:
        now_us = self.relay.clock.now_us()
        is_news = reason != self._refused or now_us - self._refused_us > _REPEAT_US
        if is_news and len(self.relay.moments.waiting) < _MAX_WAITING:
            self._refused, self._refused_us = reason, now_us
            self._note("refused: " + reason)
        return Refusal(codec.ERROR_UNSAFE, reason)

    def begin_run(self) -> None:
        assert self.relay.run
        self._lost = 0
        for limits in (self._limits, self._trigger_limits):
            if limits:
                payload = _event(_armed(limits))
                self.relay.run.ledger.add_moment(0, self.relay.clock.now_us(), payload)

    def turn(self) -> int:
        if not self._owner:
            return NOTHING_TO_DO
        now_us = self._check()
        if self._limits and now_us >= self._poll_us:
            self._poll()
        return _POLL_US

    def _check(self) -> int:
        """Disarm if there is cause; return the time."""
        now_us, run = self.relay.clock.now_us(), self.relay.run
        if now_us >= self._until_us - _EARLY_US:
            self.disarm("the board lost touch with the host")
        elif self._limits and run and sum(run.ledger.lost) != self._lost:
            self.disarm("frames from the chip were lost")
        return now_us

    def _poll(self) -> None:
        assert self._stimulators
        self._poll_us = self.relay.clock.now_us() + _POLL_US
        try:
            status = self._stimulators.poll()
        except OSError as error:
            self._check()  # the lease may have ended just now, which is the truer cause
            self.disarm(error.args[0])
            return
        for number in range(4):
            if (status & ~self._status) >> 4 + number & 1:
                self._note(f"out of compliance: stimulator {number}")
        self._status = status

    def _arm_stimulation(self, limits: safety.ArmStimulation, channel: object) -> bytearray:
        self._check_arming(limits, channel)
        if limits.current_ua > 2000 or limits.imbalance_ppm > 500000:
            raise self.refusal("no limit may be over 2 mA, or an imbalance of a half")
        if limits.charge_pc * 100000 > limits.area_um2 * limits.density_nc_cm2:
            raise self.refusal("that charge is too dense for the electrode's area")
        if self._is_polled() and self.relay.state() == codec.STATE_CAPTURING:
            raise self.refusal("a polled chip has no stimulators; arm only the trigger")
        self.relay.free_bus()
        if not find_stimulator(self.relay):
            raise self.refusal("no stimulator answers; check the chip, its power and its wires")
        if not self._stimulators:
            from .stimulators import Stimulators

            self._stimulators = Stimulators(self.relay)
        stimulators = self._stimulators
        stimulators.stop()
        self._look_at_pin()
        if not self._pin_was_low:
            raise self.refusal("the chip's enable pin is stuck high; disarm, and check its wire")
        run = self.relay.run
        self._limits, self._lost = limits, sum(run.ledger.lost) if run else 0
        reply = self._grant(limits, channel)
        stimulators.status(_PIN_US)
        self._poll()
        self._require(self._limits, channel)
        return reply

    def _arm_trigger(self, limits: safety.ArmTrigger, channel: object) -> bytearray:
        self._check_arming(limits, channel)
        self._look_at_pin()  # which stops a stimulator: the pin is about to rise for it too
        self._trigger_limits = limits
        return self._grant(limits, channel)

    def _look_at_pin(self) -> None:
        """Only a disarmed board can tell that the pin falls, so either output's arming looks."""
        self._check()
        if self._owner:
            return
        relay, self._pin_was_low = self.relay, False
        # A polled chip is asked when its list is set, and must hear nothing else after that.
        if relay.has_stimulator is not False or not self._is_polled():
            relay.free_bus()
            self._pin_was_low = find_stimulator(relay) and any(
                not relay.board.transfer(CLOCK_HZ, 0, _READ_STATUS, _PIN_US)[3] & 1
                for _ in range(2)
            )

    def _is_polled(self) -> bool:
        setup = self.relay.setup
        return bool(setup and setup.line_code == codec.LINE_POLLED)

    def _check_arming(
        self, limits: "safety.ArmStimulation | safety.ArmTrigger", channel: object
    ) -> None:
        self._check()
        if not channel or self._owner not in (None, channel):
            raise self.refusal("only a host can arm, and only one at a time; disarm first")
        is_trigger = isinstance(limits, safety.ArmTrigger)
        needed = codec.ABILITY_TRIGGER if is_trigger else codec.ABILITY_STIMULATION
        if not self.relay.board.abilities & needed:
            raise self.refusal("this board has no enable pin that hardware drops; use a Pico")
        if not (limits.rate_millihz and 0 < limits.duty_ppm <= 1000000):
            raise self.refusal("the rate must be above 0, and the duty from 0 to 1")
        if not self.relay.board.powered:
            raise self.refusal("the chip's power is off; switch it on")

    def _grant(
        self, limits: "safety.ArmStimulation | safety.ArmTrigger", channel: object
    ) -> bytearray:
        # A lease that is running is not lengthened: this command may have waited in a queue.
        if not self._owner:
            self._owner, self._cause, self.relay.is_armed = channel, "", True
            self._extend(self.relay.clock.now_us())
        self._note(_armed(limits))
        return self._lease(limits.request)

    def _extend(self, since_us: int) -> None:
        self._until_us = since_us + _LEASE_US
        self.relay.board.enable(max(0, self._until_us - self.relay.clock.now_us()))

    def _lease(self, request: int) -> bytearray:
        time_us = self.relay.clock.now_us() if self._owner else 0
        return wire.packet(safety.LEASE, safety.encode_lease(request, time_us))

    def _renew(self, command: safety.RenewLease, channel: object) -> bytearray:
        now_us = self._check()
        is_owner = self._owner and self._owner is channel
        if is_owner and self._until_us - _LEASE_US < command.time_us <= now_us:
            self._extend(command.time_us)
        return self._lease(command.request)

    def _require(self, limits: object, channel: object) -> None:
        if not limits or channel is not self._owner:
            because = " (" + self._cause + ")" if self._cause else ""
            raise self.refusal("it is not armed" + because + "; arm it")
        if self.relay.moments.is_full():
            raise self.refusal("the link is too far behind to record it")
        if self._deadline_us is not None and self.relay.clock.now_us() > self._deadline_us:
            raise Refusal(codec.ERROR_LATE, "it came too late")

    def _require_rest(self, rest_us: int) -> None:
        """A restart loses the account, so a pulse is taken to have come just before it."""
        clock = self.relay.clock
        restarted = self.relay.board.reset_cause != codec.RESET_POWER
        if restarted and clock.now_us() < clock.started_us + rest_us:
            raise self.refusal("a pulse so soon after a restart may be over the limit; wait")

    def _act_by(self, command: safety.ActBy, channel: object) -> None:
        if command.kind not in (safety.TRIGGER, safety.STIMULATE):
            raise Refusal(codec.ERROR_UNSUPPORTED, "only a stimulus can have a deadline")
        handler, stimulus = self.relay.decode(command.kind, bytes(8) + command.arguments)
        self._deadline_us = command.deadline_us
        try:
            handler(stimulus, channel)
        finally:
            self._deadline_us = None

    def _stimulate(self, command: safety.Stimulate, channel: object) -> None:
        self._check()
        if self._limits:
            self._poll()
        self._require(self._limits, channel)
        assert self._stimulators and self._limits  # noqa: PT018
        for train in command.trains:
            self._require_rest(_rest_us(self._limits, train.first_us + train.second_us))
        try:
            self._stimulators.load(command.trains, self._limits)
        except ValueError as error:
            raise self.refusal(error.args[0])
        except OSError as error:
            self.disarm(error.args[0])
        self._check()
        self._require(self._limits, channel)
        self._stimulators.start(command.trains)
        for train in command.trains:
            self._status &= ~(0x10 << train.stimulator)
            self._note(
                f"train: stimulator={train.stimulator} pulses={train.pulses} "
                f"period_us={train.period_us} current_ua={10 * max(train.first)} "
                f"phase_us={train.first_us}"
            )

    def _stop(self, command: object, channel: object) -> None:
        if self._limits and self._stimulators:
            self._poll()
            self._stimulators.stop()
            self._note("stopped")

    def _state(self, query: safety.GetSafety, channel: object) -> bytearray:
        self._check()
        if self._limits:
            self._poll()
        armed = bool(self._limits) | bool(self._trigger_limits) << 1
        status = self._status
        body = safety.encode_safety(
            query.request, armed, status & 15, status >> 4 & 15, self._cause
        )
        return wire.packet(safety.SAFETY, body)

    def _trigger(self, command: safety.Trigger, channel: object) -> None:
        relay, width_us = self.relay, command.width_us
        now_us, limits = self._check(), self._trigger_limits
        self._require(limits, channel)
        assert limits
        if not 0 < width_us <= min(limits.width_us, codec.MAX_TRIGGER_US):
            raise self.refusal(f"a width of {width_us} us is over the limit of {limits.width_us}")
        if now_us < self._trigger_free_us:
            raise self.refusal("a pulse so soon is over the limit of rate or duty; wait")
        self._require_rest(_rest_us(limits, limits.width_us))
        payload, rest_us = codec.encode_trigger_event(width_us), _rest_us(limits, width_us)
        self._trigger_free_us = now_us + rest_us  # in case memory runs out after the pulse
        if not relay.board.pulse(width_us):
            raise self.refusal("the last pulse has not ended; wait for it")
        relay.moments.add(payload)
        self._trigger_free_us = relay.clock.now_us() + rest_us

    def _note(self, text: str) -> None:
        moments = self.relay.moments
        if not moments.is_full() or not self._owner:  # a disarming is always kept
            moments.add(_event(text))


def _rest_us(limits: "safety.ArmStimulation | safety.ArmTrigger", driven_us: int) -> int:
    """From the start of one pulse to the next."""
    return max(-(-1000000000 // limits.rate_millihz), -(-1000000 * driven_us // limits.duty_ppm))


def _event(text: str) -> bytes:
    return bytes([codec.EVENT_SAFETY]) + text.encode()


def _armed(limits: "safety.ArmStimulation | safety.ArmTrigger") -> str:
    what = "stimulation" if isinstance(limits, safety.ArmStimulation) else "trigger"
    pairs = [f"{k}={v}" for k, v in limits.__dict__.items() if k not in ("request", "boot")]
    return "armed " + what + ": " + " ".join(sorted(pairs))
