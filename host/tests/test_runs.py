"""What a run holds back until its first frame has placed it."""

from neurorelay._runs import Run
from neurorelay._tally import Tally
from neurorelay_protocol.messages import EventCode
from neurorelay_protocol.packets import encode_event


def test_a_silent_run_thins_its_clock_pairs_and_keeps_every_other_event():
    tally = Tally(1, 1, 0, 4)
    run = Run(tally, None, None, (0, 0))
    pair = encode_event(EventCode.CLOCK, sent_ns=1, received_ns=2, utc_ns=3)
    alarm = bytes([EventCode.ALARM])
    for time_us, payload in enumerate([pair, alarm, pair, alarm, pair, pair]):
        assert not list(run.release(tally.own_event(payload, 0, time_us)))
    assert [each.block.time_us for each in run.held] == [0, 1, 3, 5]
