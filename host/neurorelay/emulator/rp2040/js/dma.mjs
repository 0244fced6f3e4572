// The DMA controller (RP2040 datasheet, 2.5): one transfer a cycle, among the channels whose
// request is up at that moment. rp2040js's goes on with a transfer whose request has fallen.

import { BasePeripheral } from './library.mjs';

const CHANNELS = 12, CHANNEL_BYTES = 0x40;
const READ = 0, WRITE = 1, COUNT = 2, CONTROL = 3;
// A channel's four registers, in the order of each alias. The last of each four triggers.
const ALIASES = [
  READ, WRITE, COUNT, CONTROL, CONTROL, READ, WRITE, COUNT,
  CONTROL, COUNT, READ, WRITE, CONTROL, WRITE, COUNT, READ,
];
const INTR = 0x400, INTE0 = 0x404, INTF0 = 0x408, INTS0 = 0x40c;
const INTE1 = 0x414, INTF1 = 0x418, INTS1 = 0x41c, TIMERS = 0x420;
const MULTI_TRIGGER = 0x430, ABORT = 0x444, N_CHANNELS = 0x448, DEBUG = 0x800;
const ENABLE = 1, HIGH_PRIORITY = 2, INCREMENT_READ = 1 << 4, INCREMENT_WRITE = 1 << 5;
const RING_ON_WRITE = 1 << 10, QUIET = 1 << 21, SWAP = 1 << 22, BUSY = 1 << 24;
const WRITE_ERROR = 1 << 29, READ_ERROR = 1 << 30, ANY_ERROR = 1 << 31;
const FIRST_TIMER_REQUEST = 59, PERMANENT_REQUEST = 63;
const FIRST_IRQ = 11;
const LATENCY_CYCLES = 3; // from a request or a trigger to the write: an estimate
const CORE_ONLY = 0xd0000000; // SIO and above are not on the DMA's bus

const swap16 = (half) => ((half & 0xff) << 8) | ((half >> 8) & 0xff);

class Channel {
  constructor(index) {
    this.index = index;
    this.read = this.write = this.count = this.reload = this.errors = 0;
    this.control = index << 11;
    this.busy = false;
    this.pacedUntil = 0;
  }

  get request() {
    return (this.control >> 15) & 63;
  }

  advance(address, size, inRing) {
    const ringBits = inRing ? (this.control >> 6) & 15 : 0;
    const moving = ringBits ? (1 << ringBits) - 1 : -1;
    return ((address & ~moving) | ((address + size) & moving)) >>> 0;
  }
}

export class Dma extends BasePeripheral {
  constructor(mcu) {
    super(mcu, 'DMA');
    this.clock = mcu.clock;
    this.channels = Array.from({ length: CHANNELS }, (_, index) => new Channel(index));
    this.requests = new Uint8Array(64);
    mcu.dma.dreq.forEach((up, request) => (this.requests[request] = up));
    this.requests.fill(1, FIRST_TIMER_REQUEST);
    this.timers = new Uint32Array(4);
    this.raised = 0;
    this.interruptEnable = [0, 0];
    this.interruptForce = [0, 0];
    this.last = 0;
    this.due = Infinity;
  }

  setDREQ(request) {
    this.setRequest(request, true);
  }

  clearDREQ(request) {
    this.setRequest(request, false);
  }

  setRequest(request, up) {
    if (up && !this.requests[request]) this.wake();
    this.requests[request] = up;
  }

  wake() {
    this.due = Math.min(this.due, this.clock.now + LATENCY_CYCLES);
  }

  step() {
    const { now } = this.clock;
    let chosen = null;
    this.due = Infinity;
    for (let turn = 1; turn <= CHANNELS; turn++) {
      const channel = this.channels[(this.last + turn) % CHANNELS];
      if (!channel.busy || !(channel.control & ENABLE) || !this.requests[channel.request]) continue;
      this.due = Math.min(this.due, Math.max(now + 1, Math.ceil(channel.pacedUntil)));
      if (channel.pacedUntil > now) continue;
      if (!chosen || channel.control & ~chosen.control & HIGH_PRIORITY) chosen = channel;
    }
    if (chosen) this.transfer(chosen);
  }

  transfer(channel) {
    const { control, read, write } = channel;
    this.last = channel.index;
    if (read >= CORE_ONLY || write >= CORE_ONLY) {
      channel.errors |= ANY_ERROR | (read >= CORE_ONLY ? READ_ERROR : WRITE_ERROR);
      channel.busy = false;
      return this.raise(channel);
    }
    const size = 1 << ((control >> 2) & 3);
    if (control & INCREMENT_READ) channel.read = channel.advance(read, size, !(control & RING_ON_WRITE));
    if (control & INCREMENT_WRITE) channel.write = channel.advance(write, size, control & RING_ON_WRITE);
    this.copy((read & -size) >>> 0, (write & -size) >>> 0, size, control & SWAP);
    this.pace(channel);
    if (--channel.count > 0) return;
    channel.busy = false;
    if (!(control & QUIET)) this.raise(channel);
    const next = this.channels[(control >> 11) & 15];
    if (next && next !== channel) this.trigger(next);
  }

  copy(from, to, size, swaps) {
    const mcu = this.rp2040;
    if (size === 1) return mcu.writeUint8(to, mcu.readUint8(from));
    if (size === 2) return mcu.writeUint16(to, swaps ? swap16(mcu.readUint16(from)) : mcu.readUint16(from));
    const word = mcu.readUint32(from);
    mcu.writeUint32(to, swaps ? (swap16(word) << 16) | swap16(word >>> 16) : word);
  }

  // A pacing timer asks X times in Y cycles.
  pace(channel) {
    const { request } = channel;
    if (request < FIRST_TIMER_REQUEST || request === PERMANENT_REQUEST) return;
    const timer = this.timers[request - FIRST_TIMER_REQUEST];
    const period = timer >>> 16 ? (timer & 0xffff) / (timer >>> 16) : Infinity;
    channel.pacedUntil = Math.max(channel.pacedUntil, this.clock.now - 1) + period;
  }

  trigger(channel) {
    if (channel.busy || !(channel.control & ENABLE) || !channel.reload) return;
    channel.count = channel.reload;
    channel.busy = true;
    channel.pacedUntil = 0;
    this.pace(channel);
    this.wake();
  }

  raise(channel) {
    this.raised |= 1 << channel.index;
    this.updateInterrupts();
  }

  interruptStatus(line) {
    return (this.raised & this.interruptEnable[line]) | this.interruptForce[line];
  }

  updateInterrupts() {
    this.rp2040.setInterrupt(FIRST_IRQ, this.interruptStatus(0) !== 0);
    this.rp2040.setInterrupt(FIRST_IRQ + 1, this.interruptStatus(1) !== 0);
  }

  readUint32(address) {
    const offset = address & 0xfff;
    const channel = this.channels[(offset & ~DEBUG) >> 6];
    if (channel && offset & DEBUG) return offset % CHANNEL_BYTES === 4 ? channel.reload : 0;
    if (channel) {
      const control = channel.control | channel.errors | (channel.busy ? BUSY : 0);
      return [channel.read, channel.write, channel.count, control >>> 0][ALIASES[(offset >> 2) & 15]];
    }
    if (offset >= TIMERS && offset < MULTI_TRIGGER) return this.timers[(offset - TIMERS) >> 2];
    const line = offset >= INTE1 ? 1 : 0;
    switch (offset) {
      case INTR: return this.raised;
      case INTE0: case INTE1: return this.interruptEnable[line];
      case INTF0: case INTF1: return this.interruptForce[line];
      case INTS0: case INTS1: return this.interruptStatus(line);
      case N_CHANNELS: return CHANNELS;
      default: return 0;
    }
  }

  writeUint32(offset, value) {
    if (offset < CHANNELS * CHANNEL_BYTES) {
      return this.writeChannel(this.channels[offset >> 6], (offset >> 2) & 15, value >>> 0);
    }
    if (offset >= TIMERS && offset < MULTI_TRIGGER) this.timers[(offset - TIMERS) >> 2] = value;
    const line = offset >= INTE1 ? 1 : 0;
    const named = this.channels.filter((channel) => (value >> channel.index) & 1);
    switch (offset) {
      case INTR: case INTS0: case INTS1: this.raised &= ~this.rawWriteValue; break;
      case INTE0: case INTE1: this.interruptEnable[line] = value & 0xffff; break;
      case INTF0: case INTF1: this.interruptForce[line] = value & 0xffff; break;
      case MULTI_TRIGGER: named.forEach((channel) => this.trigger(channel)); break;
      case ABORT: named.forEach((channel) => Object.assign(channel, { busy: false, count: 0 })); break;
    }
    this.updateInterrupts();
  }

  writeChannel(channel, alias, value) {
    switch (ALIASES[alias]) {
      case READ: channel.read = value; break;
      case WRITE: channel.write = value; break;
      case COUNT: channel.reload = value; break;
      default:
        channel.control = value & 0xffffff;
        if (value & (READ_ERROR | WRITE_ERROR)) channel.errors = 0;
        this.wake();
    }
    if (alias % 4 !== 3) return;
    if (value) this.trigger(channel);
    else if (channel.control & QUIET) this.raise(channel); // a null trigger ends a list
  }
}
