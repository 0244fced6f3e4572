// A polled chip's shift register, for when PIO drives its SPI pins (mode 0). It times every edge.
// What the bits mean is Python's business, which is asked whenever the answers run out.

const WORD_BITS = 16;
const NEVER = 2 ** 30;

export class SpiPins {
  // `ask` takes the transfers so far, and gives the next answers.
  constructor(pins, { cs, sck, mosi, miso }, ask) {
    Object.assign(this, { pins, cs, sck, mosi, miso, ask, clock: pins.clock });
    this.answers = [];
    this.done = [];
    this.selected = false;
    this.deselectedAt = this.dataAt = -NEVER;
  }

  // Each is its start, clock cycles and command; then, in cycles, the fields of Python's `Timing`.
  take() {
    return this.done.splice(0);
  }

  change(changed, pads) {
    const { now } = this.clock;
    if (changed & this.mosi) this.dataAt = now;
    if (changed & this.cs && !(pads & this.cs)) this.select(now);
    if (!this.selected) return;
    if (changed & this.sck) {
      if (pads & this.sck) this.rise(now, pads);
      else this.fall(now);
    }
    if (changed & pads & this.cs) this.deselect(now, pads);
  }

  select(now) {
    if (!this.answers.length) this.answers = this.ask(this.take());
    this.answer = this.answers.shift();
    this.selected = true;
    this.selectedAt = this.edgeAt = now;
    this.bits = this.command = 0;
    this.high = this.low = this.lead = this.setUp = NEVER;
    this.show();
  }

  rise(now, pads) {
    if (this.bits) this.low = Math.min(this.low, now - this.edgeAt);
    else this.lead = now - this.selectedAt;
    this.setUp = Math.min(this.setUp, now - this.dataAt);
    if (this.bits++ < WORD_BITS) this.command = (this.command << 1) | Number((pads & this.mosi) !== 0);
    this.edgeAt = now;
  }

  fall(now) {
    this.high = Math.min(this.high, now - this.edgeAt);
    this.edgeAt = now;
    this.answer <<= 1;
    this.show();
  }

  deselect(now, pads) {
    const lag = pads & this.sck ? 0 : now - this.edgeAt;
    const off = Math.min(NEVER, this.selectedAt - this.deselectedAt);
    this.done.push([this.selectedAt, this.bits, this.command, this.high, this.low, this.lead, lag, this.setUp, off]);
    this.selected = false;
    this.deselectedAt = now;
    this.pins.setOutside(this.miso, 0);
  }

  show() {
    const level = this.answer & (1 << (WORD_BITS - 1)) ? this.miso : 0;
    if (level !== (this.pins.outside & this.miso)) this.pins.setOutside(this.miso, level);
  }
}
