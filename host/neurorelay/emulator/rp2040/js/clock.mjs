// Time, in cycles of the 125 MHz system clock, with the alarms that rp2040js's peripherals expect.

export const CYCLES_PER_US = 125;
const NANOS_PER_CYCLE = 8;

class Alarm {
  constructor(clock, callback) {
    this.clock = clock;
    this.callback = callback;
    this.due = Infinity;
  }

  schedule(nanos) {
    this.due = this.clock.now + Math.max(1, Math.ceil(nanos / NANOS_PER_CYCLE));
    this.clock.set.add(this);
    this.clock.findNext();
  }

  cancel() {
    if (this.clock.set.delete(this)) this.clock.findNext();
  }
}

export class Clock {
  constructor(now) {
    this.now = now;
    this.set = new Set();
    this.next = null;
    this.due = Infinity;
  }

  get nanos() {
    return this.now * NANOS_PER_CYCLE;
  }

  createAlarm(callback) {
    return new Alarm(this, callback);
  }

  findNext() {
    this.next = null;
    this.due = Infinity;
    for (const alarm of this.set) {
      if (alarm.due < this.due) {
        this.next = alarm;
        this.due = alarm.due;
      }
    }
  }

  ring() {
    const alarm = this.next;
    alarm.cancel();
    alarm.callback();
  }
}
